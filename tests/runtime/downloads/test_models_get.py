"""`models get`, against servers of the tests' own on loopback. No test knows the real addresses."""

import dataclasses
import errno
import hashlib
import io
import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.runtime.image_models.compact_network import Compact
from tests.runtime.image_models.test_checkpoints import Trap
from tests.support import cli, cli_json, refusal
from vsr_deploy.runtime.downloads import fetch
from vsr_deploy.runtime.downloads.catalogue import DOWNLOADS
from vsr_deploy.runtime.loader import ModelRequest, load

NAME = "realesrgan"
GET = "models", "get", NAME
NETWORK = Compact()


def checkpoint(stored):
    file = io.BytesIO()
    torch.save(stored, file)
    return file.getvalue()


FILE = checkpoint({"params": NETWORK.state_dict()})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        if self.path == "/model.pth":  # as a release's files are served
            self.send_response(302)
            self.send_header("Location", "/storage")
            self.end_headers()
            return
        if server.stalls:
            self.rfile.read()  # until the client gives up
            return
        self.send_response(server.status)
        self.send_header("Content-Length", server.promised or len(server.body))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *arguments):
        pass


@contextmanager
def serving():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.requests = []
        server.status = 200
        server.body = FILE
        server.promised = None
        server.stalls = False
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def pin(monkeypatch, server, data):
    pinned = {"url": f"{server.url}/model.pth", "size": len(data), "sha256": hashlib.sha256(data).hexdigest()}
    for name, download in DOWNLOADS.items():
        monkeypatch.setitem(DOWNLOADS, name, dataclasses.replace(download, **pinned))


@pytest.fixture(autouse=True)
def server(monkeypatch):
    for variable in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("VSR_DEPLOY_MODELS", str(Path("data/models").resolve()))
    with serving() as server:
        pin(monkeypatch, server, FILE)
        yield server


def installed():
    return {fields["name"]: fields["installed"] for fields in cli_json("models")["downloads"]}


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_a_fetched_model_is_a_name_and_is_steadied_by_default(server):
    assert installed() == {"realesrgan": False, "realesrgan-anime": False}
    result = cli(*GET)
    assert result.exit_code == 0
    assert all(words in result.stderr for words in (f"{server.url}/model.pth", " MB", "BSD-3-Clause"))
    assert installed() == {"realesrgan": True, "realesrgan-anime": False}
    assert "realesrgan-anime" in cli("models").stdout

    assert load(ModelRequest(NAME)).upscaler.manifest.steady
    assert load(ModelRequest(NAME, every=2)).upscaler.manifest.steady
    assert "with --steady" in cli("export", "--model", NAME).stderr
    frame = torch.rand(1, 3, 12, 16)
    with load(ModelRequest(NAME, precision="fp32", steady=False)).upscaler as upscaler:
        assert len(upscaler.manifest.stages) == 1
        np.testing.assert_allclose(list(upscaler.upscale_shot(frame.numpy())), NETWORK(frame), atol=2e-5)

    assert "already downloaded" in cli(*GET).stderr
    assert server.requests == ["/model.pth", "/storage"]


def test_naming_a_model_never_downloads_it(server):
    assert f"run `vsr-deploy models get {NAME}`" in refusal("build-engine", NAME)
    assert not server.requests


def test_a_damaged_copy_is_fetched_again():
    cli_json(*GET)
    Path("data/models", NAME, "image.onnx").unlink()
    assert not installed()[NAME]
    assert cli_json(*GET)["installed"]


def test_a_mistyped_name_gets_a_suggestion():
    assert "Did you mean 'realesrgan'" in refusal("models", "get", "real-esrgan", exit_code=2)


def test_from_a_file_with_no_network(server):
    Path("copy.pth").write_bytes(FILE)
    assert cli_json(*GET, "--from", "copy.pth")["installed"]
    assert not server.requests

    Path("copy.pth").write_bytes(FILE[::-1])
    before = everything()
    assert "SHA-256" in refusal(*GET, "--from", "copy.pth")
    assert "can't read missing.pth" in refusal(*GET, "--from", "missing.pth")
    assert everything() == before


@pytest.mark.parametrize("variable", ["http_proxy", "ALL_PROXY"])
def test_proxy_variables_are_honoured(server, monkeypatch, variable):
    with serving() as proxy:
        monkeypatch.delenv("no_proxy")
        monkeypatch.setenv(variable, proxy.url)
        assert fetch.download(NAME, lambda share, words: None) == FILE
    assert proxy.requests == [f"{server.url}/model.pth"]
    assert not server.requests


def test_a_socks_proxy_is_refused_and_not_gone_around(server, monkeypatch):
    monkeypatch.delenv("no_proxy")
    monkeypatch.setenv("all_proxy", server.url.replace("http", "socks5"))
    assert "only an HTTP proxy works" in refusal(*GET)
    assert not server.requests


def test_progress_rises_to_the_whole(server, monkeypatch):
    server.body = bytes(200_000)
    pin(monkeypatch, server, server.body)
    shares = []
    fetch.download(NAME, lambda share, words: shares.append(share))
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"body": FILE[:-1] + b"?"}, "SHA-256"),
        ({"body": FILE[:1000], "promised": len(FILE)}, "cut short"),
        ({"body": FILE + b"more"}, "more than"),
        ({"body": b"\n<!DOCTYPE html><title>Sign in</title>"}, "a web page"),
        ({"status": 404}, "error 404"),
        ({"status": 503}, "error 503"),
        ({"stalls": True}, "timed out"),
    ],
)
def test_a_failed_download_changes_nothing(server, monkeypatch, fault, reason):
    vars(server).update(fault)
    if server.stalls:
        monkeypatch.setattr(fetch, "TIMEOUT_SECONDS", 0.5)
    line = refusal(*GET)
    assert reason in line
    assert "--from FILE" in line
    assert not everything()


@pytest.mark.parametrize("was_there", [False, True])
def test_a_full_disk_changes_nothing(monkeypatch, was_there):
    Path("copy.pth").write_bytes(FILE)
    if was_there:
        cli_json(*GET)
    before = everything()
    write_bytes = Path.write_bytes

    def write_until_full(path, data):
        write_bytes(path, data[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", write_until_full)
    assert os.strerror(errno.ENOSPC) in refusal(*GET, "--from", "copy.pth")
    assert everything() == before


def test_code_is_not_run_even_from_a_file_with_the_right_hash(server, monkeypatch):
    server.body = checkpoint({"params": Trap()})
    pin(monkeypatch, server, server.body)
    assert "would run code" in refusal(*GET)
    assert not everything()
