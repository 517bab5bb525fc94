"""The video tests on PyAV 19, which needs Python 3.12. The project's own environment may be held at PyAV 18."""

import sys

import pytest

from tests.platforms.emulators import install_python
from tests.support import ROOT, unavailable
from tests.wheels import succeed

TESTS = "video/input", "video/analysis/test_ancillary.py", "video/analysis/test_scan_type.py", "video/test_picture.py"


@pytest.mark.slow
def test_videos_are_read_and_written_with_pyav_19(tmp_path):
    if sys.platform != "linux":
        unavailable("this installs a Python for Linux")
    install_python(tmp_path / "python", "3.12", "linux-64")
    python = tmp_path / "python" / "bin" / "python"
    pip = sys.executable, "-m", "pip", "--python", python
    succeed(*pip, "install", "--no-compile", "--editable", ROOT, "av==19.*", "pytest")
    assert succeed(python, "-c", "import av; print(av.__version__)").startswith("19.")
    tests = [ROOT / "tests" / name for name in TESTS]
    succeed(python, "-m", "pytest", "-p", "no:cacheprovider", "--basetemp", tmp_path / "runs", *tests)
