import signal
import subprocess
import sys

import pytest

SIGNAL_AFTER_CLOSING = """
import signal, sys
from vsr_deploy.backends.openvino_backend import OpenVinoBackend

backends = {number: OpenVinoBackend() for number in "012"}
for number in sys.argv[1]:
    del backends[number]
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("heard")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only on Linux does OpenVINO give the thread a signal stack")
@pytest.mark.parametrize("order", ["012", "102", "210"])
def test_ctrl_c_is_heard_whatever_the_order_in_which_backends_went(order):
    done = subprocess.run(
        [sys.executable, "-c", SIGNAL_AFTER_CLOSING, order],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background jobs ignore it
    )
    assert (done.returncode, done.stdout) == (0, "heard\n")
