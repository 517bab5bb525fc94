"""The real Triton server on loopback, with triton_backend.cpp in place of its ONNX Runtime backend."""

import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.environments import onnxruntime_cpp, succeed, triton
from tests.support import need_tool


def _build_backend(folder):
    runtime = onnxruntime_cpp()
    library = folder / "onnxruntime" / "libtriton_onnxruntime.so"
    library.parent.mkdir(parents=True)
    source = Path(__file__).with_name("triton_backend.cpp")
    headers = f"-I{runtime}/include/onnxruntime/core/session"
    linking = f"-L{runtime}/lib", f"-Wl,-rpath,{runtime}/lib", "-lonnxruntime"
    succeed(need_tool("g++"), "-std=c++17", "-shared", "-fPIC", headers, source, "-o", library, *linking)


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def serving(repository):
    """Yields the server's gRPC address."""
    backends = Path("backends").resolve()
    _build_backend(backends)
    (program,) = triton().glob("lib/*/site-packages/pytriton/tritonserver/bin/tritonserver")
    port = _free_port()
    command = [program, f"--model-repository={repository}", f"--backend-directory={backends}"]
    command += ["--grpc-address=127.0.0.1", f"--grpc-port={port}", "--allow-http=false", "--allow-metrics=false"]
    variables = {"LD_PRELOAD": str(onnxruntime_cpp() / "lib" / "libstdc++.so.6")}  # the system's may be too old for it
    log = Path("triton.log")
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file, env=variables) as server:
        try:
            deadline = time.monotonic() + 300
            while "Started GRPCInferenceService" not in log.read_text():
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield f"127.0.0.1:{port}"
        finally:
            server.kill()
