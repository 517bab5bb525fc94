"""The plugins' unchanged source as programs that need no TensorRT: on the CPU under sanitisers, or on a GPU."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from tests.plugins.tools import need_headers, need_nvcc
from tests.support import need_tool
from vsr_deploy.backends.nvidia.plugins import compiled_sources

HERE = Path(__file__).parent
ADDRESSES = "address,undefined,float-cast-overflow"
THREADS = "thread"
_MOST_SECONDS = 600  # a thread that misses a barrier would leave the others waiting for ever


def run(*command, stdin=None):
    done = subprocess.run(list(map(str, command)), input=stdin, capture_output=True, timeout=_MOST_SECONDS)
    assert done.returncode == 0, (done.stdout[-2000:] + done.stderr).decode(errors="replace")
    return done


def _gxx(sanitisers):
    options = "-std=c++17", "-pthread", f"-fsanitize={sanitisers}", "-fno-sanitize-recover=all"
    return need_tool("g++"), *options, "-I", HERE / "cpu_cuda", "-isystem", need_headers()


@cache
def _objects(scratch, sanitisers):
    folder = Path(tempfile.mkdtemp(dir=scratch))
    for source in compiled_sources():
        run(*_gxx(sanitisers), "-x", "c++", "-c", source, "-o", folder / f"{source.name}.o")
    return list(folder.iterdir())


@cache
def for_the_cpu(scratch, name="run_plugin", sanitisers=ADDRESSES):
    """It is built once, in a new folder within `scratch`."""
    program = Path(tempfile.mkdtemp(dir=scratch)) / name
    run(*_gxx(sanitisers), HERE / f"{name}.cpp", *_objects(scratch, sanitisers), "-o", program)
    return program


@cache
def for_a_gpu(scratch, architecture):
    program = Path(tempfile.mkdtemp(dir=scratch)) / "run_plugin"
    options = "-O3", "-std=c++17", f"-arch=sm_{architecture}", "-I", need_headers()
    run(need_nvcc(), *options, HERE / "run_plugin.cpp", *compiled_sources(), "-o", program)
    return program


def _words(value):
    if isinstance(value, int | np.integer):
        return 0, value
    return np.size(value), *np.ravel(value)


def run_plugin(program, name, inputs, channels, **attributes):
    batch, _, *sides = inputs[0].shape
    if attributes.get("halved"):
        sides = [(side + 1) // 2 for side in sides]
    shape = batch, channels, *sides
    kind = inputs[0].dtype
    words = [name, len(attributes)]
    for key, value in attributes.items():
        words += key, *_words(value)
    words.append(len(inputs) + 1)
    words += [word for array in inputs for word in (array.itemsize, *array.shape)] + [kind.itemsize, *shape]
    job = " ".join(map(str, words)).encode() + b"\n" + b"".join(array.tobytes() for array in inputs)
    return np.frombuffer(run(program, stdin=job).stdout, kind).reshape(shape)


def run_graph(program, model, feed, calls=None):
    """As TensorRT would, with ONNX's reference for all but the plugins. `calls` gets the types of each one's inputs."""

    def operator(name, output_channels):
        def compute(self, *inputs, plugin_version, plugin_namespace, **attributes):
            if calls is not None:
                calls.append([array.dtype for array in inputs])
            return (run_plugin(program, name, inputs, output_channels(inputs[0].shape[1], attributes), **attributes),)

        return type(name, (OpRun,), {"op_domain": "vsr_deploy", "_run": compute})

    plugins = [
        operator("VsrDeformSample", lambda channels, attributes: channels * attributes["kernel_size"] ** 2),
        operator("VsrAdaptiveFilter", lambda channels, attributes: channels),
        operator("VsrOpticalFlow", lambda channels, attributes: 2),
    ]
    return ReferenceEvaluator(model, new_ops=plugins).run(None, feed)
