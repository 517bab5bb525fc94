"""Counts the shaders that WebGPU dispatches for a frame. The count is the same on the software driver as on a GPU.

python benchmarks/webgpu_dispatches.py general fast
"""

import argparse
import os
import tempfile
from unittest.mock import patch

import numpy as np

from vsr_deploy.backends import create_backend
from vsr_deploy.backends.ort.session import ort
from vsr_deploy.engine_record import Program
from vsr_deploy.graph import device_operators
from vsr_deploy.weights import shipped_bundle

HEIGHT = 16
WIDTH = 24
STDERR = 2
INFO = 1  # one of ONNX Runtime's severities


def dispatches(session, stage):
    """The provider logs each one to the process's stderr."""
    inputs = [session.upload(np.full(session.shapes[read.tensor], 0.5, np.float32)) for read in stage.inputs]
    session.run(stage, inputs)  # the first run prepares weights too
    saved = os.dup(STDERR)
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), STDERR)
        session.run(stage, inputs)
        os.dup2(saved, STDERR)
        os.close(saved)
        log.seek(0)
        return log.read().count(b"Starting program")


def count(backend, bundle, precision):
    def talkative_options():
        options = ort.SessionOptions()
        options.log_severity_level = INFO
        options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
        return options

    with patch("vsr_deploy.backends.webgpu_backend.session_options", talkative_options):
        session = backend.open(Program(bundle, precision), HEIGHT, WIDTH)
    counts = {stage.name: dispatches(session, stage) for stage in bundle.manifest.stages}
    session.close()
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--scale", type=int, default=4)
    parser.add_argument("--precision", default="fp32")
    parser.add_argument("--exported-flow", action="store_true", help="keep the optical flow as it was exported")
    arguments = parser.parse_args()
    if arguments.exported_flow:
        device_operators.GPU_TABLE = {}
    backend = create_backend("webgpu")
    for name in arguments.models:
        counts = count(backend, shipped_bundle(name, arguments.scale), arguments.precision)
        print(f"{name} ×{arguments.scale}: {sum(counts.values())} a frame, {counts}")


if __name__ == "__main__":
    main()
