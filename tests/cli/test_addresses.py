"""An address as IN is never opened. The error shows the FFmpeg pipe that does it."""

import os
import shlex
import subprocess
import sysconfig
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

import vsr_deploy
from tests.support import cli_json, need_tool, refusal
from tests.video.recipes import decoded, from_array, pan, toy_model


@pytest.mark.parametrize(
    "address",
    [
        "rtsp://127.0.0.1:1/live",
        "SRT://127.0.0.1:1?mode=caller&latency=2",
        "http://127.0.0.1:1/it's $(x).mp4?" + "a" * 300,
    ],
    ids=["plain", "query", "quotes"],
)
def test_the_pipe_holds_the_address_as_one_word(address):
    line = refusal("upscale", address, "out.mp4")
    words = shlex.split(line[line.index("ffmpeg") :])
    assert words[:3] == ["ffmpeg", "-i", address]
    assert words[words.index("|") :][:4] == ["|", "vsr-deploy", "upscale", "-"]
    with pytest.raises(vsr_deploy.VsrError) as from_a_path:
        vsr_deploy.upscale(Path(address), "out.mp4")
    assert line.endswith(str(from_a_path.value))


@pytest.mark.skipif(os.name == "nt", reason="a name on Windows can't hold a colon")
def test_a_file_whose_path_looks_like_an_address_is_read():
    Path("rtsp:").mkdir()
    from_array("rtsp:/in.mkv", pan(0, 2))
    assert cli_json("upscale", "rtsp://in.mkv", "out.mkv", "--model", toy_model())["frames"] == 2


def test_a_file_address_asks_for_the_path():
    assert "own path" in refusal("upscale", "file:///absent/in.mp4", "out.mp4")


@pytest.mark.slow
def test_the_pipe_runs_as_it_is_printed():
    need_tool("ffmpeg")
    from_array("in.mkv", pan(0, 3))
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=Path.cwd())) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        line = refusal("upscale", f"http://127.0.0.1:{server.server_port}/in.mkv?a=1&b=2", "out.mkv")
        path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
        variables = os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}
        subprocess.run(line[line.index("ffmpeg") :], shell=True, check=True, env=variables, stdin=subprocess.DEVNULL)
        server.shutdown()
    assert len(decoded("out.mkv")) == 3
