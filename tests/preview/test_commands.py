"""Quoting, judged by a real shell where there is one."""

import os
import random
import subprocess

import pytest

from tests.support import need_tool
from vsr_deploy.preview.commands import quoted_for_posix, quoted_for_windows

PIECES = [*"'\"\\$`!&|;<>()*?[]{}#~ \t\r\n\x1ba7é\u202e", "$(touch ran)", os.fsdecode(b"\xff")]


def test_bash_gets_any_name_back_from_text_that_a_page_can_hold():
    rng = random.Random(0)
    names = ["".join(rng.choices(PIECES, k=rng.randint(1, 6))) for _ in range(300)]
    words = " ".join(map(quoted_for_posix, names))
    assert words.isprintable()
    printed = subprocess.run([need_tool("bash"), "-c", f"printf '%s\\0' {words}"], capture_output=True, check=True)
    assert printed.stdout.split(b"\0")[:-1] == list(map(os.fsencode, names))


@pytest.mark.parametrize(
    ("name", "quoted"),
    [
        (r"D:\VIDEO_TS\VTS_01_1.VOB", r"D:\VIDEO_TS\VTS_01_1.VOB"),
        ("Tom & Jerry's (1).avi", '"Tom & Jerry\'s (1).avi"'),
        ("it's $(calc).avi", "'it''s $(calc).avi'"),
        ("100%\u2019.avi", "'100%\u2019\u2019.avi'"),
    ],
)
def test_windows_gets_the_quotes_that_expand_nothing(name, quoted):
    assert quoted_for_windows(name) == quoted
