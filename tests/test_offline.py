"""With nothing but loopback, the product works, and no process of it so much as tries another address."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, need_tool, unavailable
from tests.test_install import SAMPLE, check_sample, install, succeed
from tests.video.recipes import H264, decoded, make, pattern, toy_model


def addresses_tried(*commands):
    """Run the commands in a network namespace of their own, and list what they connect to, send to or listen on."""
    isolated = [need_tool("unshare"), "--map-root-user", "--net"]
    if subprocess.run([*isolated, "true"], capture_output=True).returncode:
        unavailable("this system makes no network namespaces")
    calls = "trace=bind,connect,sendto,sendmsg,sendmmsg"
    trace = [need_tool("strace"), "-f", "--seccomp-bpf", "-qq", "-s", 0, "-e", calls, "-o", "calls.txt"]
    lines = [(need_tool("ip"), "link", "set", "lo", "up"), *commands]
    succeed(*isolated, *trace, "sh", "-ec", "\n".join(shlex.join(map(str, line)) for line in lines))
    return set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]*)"', Path("calls.txt").read_text()))


def test_local_workers_try_no_address_but_loopback():
    source = make("in.mp4", *pattern(seconds=2), *H264)
    options = "--model", toy_model(), "--segment-seconds", 1, "--workers", 2
    assert addresses_tried((sys.executable, "-m", "vsr_deploy", "upscale", source, "out.mp4", *options)) == {
        "127.0.0.1"
    }
    assert len(decoded("out.mp4")) == 20


@pytest.mark.slow
def test_the_installed_product_exports_builds_and_upscales_with_no_network():
    succeed(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", ROOT)
    command = install(next(Path("dist").glob("*.whl")))
    steps = ("export", "--model", "fast"), ("build-engine",), ("upscale", SAMPLE, "out.mp4")
    assert not addresses_tried(*((command, *step) for step in steps))
    check_sample("out.mp4")


@pytest.mark.slow
def test_pytorch_and_onnx_runtime_try_no_address():
    source = make("in.mp4", *pattern(), *H264)
    steps = ("export", "--model", "fast"), ("build-engine", "--backend", "onnxruntime"), ("upscale", source, "out.mp4")
    assert not addresses_tried(*((sys.executable, "-m", "vsr_deploy", *step) for step in steps))
    assert len(decoded("out.mp4")) == 10
