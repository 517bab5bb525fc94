"""Builds a single graph as a user's own program would: TensorRT-RTX's parser, with no plugin and no rewrite.

It prints the mode of each sampling layer. It runs in a process of its own, because some failures of the builder abort.
"""

import json
import sys
from pathlib import Path

import tensorrt_rtx as trt

SMALLEST = 64, 64
LARGEST = 480, 720


def main(path, states):
    logger = trt.Logger(trt.Logger.ERROR)
    builder = trt.Builder(logger)
    network = builder.create_network(0)
    parser = trt.OnnxParser(network, logger)
    if not parser.parse(Path(path).read_bytes()):
        sys.exit(str(parser.get_error(0)))

    modes = []
    for index in range(network.num_layers):
        layer = network.get_layer(index)
        if layer.type == trt.LayerType.GRID_SAMPLE:
            layer.__class__ = trt.IGridSampleLayer
            modes.append([layer.interpolation_mode.name, layer.sample_mode.name])

    profile = builder.create_optimization_profile()
    for spec in [{"name": "frame", "channels": 3, "scale": 1}, *states]:
        least, most = (
            [1, spec["channels"], *(int(side * spec["scale"]) for side in size)] for size in (SMALLEST, LARGEST)
        )
        profile.set_shape(spec["name"], least, most, most)
    config = builder.create_builder_config()
    config.add_optimization_profile(profile)
    config.num_compute_capabilities = 1
    config.set_compute_capability(trt.ComputeCapability.SM89, 0)
    engine = builder.build_serialized_network(network, config)
    if engine is None:
        sys.exit("the builder failed")
    print(json.dumps({"modes": modes, "bytes": engine.nbytes}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
