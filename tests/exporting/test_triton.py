"""`export --triton`, against Triton's own schema and its real sequence batcher."""

import json
import subprocess
from pathlib import Path

import pytest

import vsr_deploy
from tests.environments import succeed, triton
from tests.exporting.graph_loop import Loop, as_bytes, assert_gives_the_loop_s_frames, sample_shot
from tests.exporting.triton_server import serving
from tests.runtime.image_models import onnx_files
from tests.support import ROOT, cli_json
from vsr_deploy.exporting.single_graph.graph import suitable_models

PARSE_CONFIG = """
import sys
from google.protobuf import json_format, text_format
from tritonclient.grpc import model_config_pb2
config = text_format.Parse(sys.stdin.read(), model_config_pb2.ModelConfig())
print(json_format.MessageToJson(config, preserving_proto_field_name=True))
"""


def sides(declarations):
    return {value.name: [side if isinstance(side, int) else -1 for side in value.shape] for value in declarations}


def test_the_repository_holds_the_single_graph_where_triton_looks_for_it():
    exported = cli_json("export", "--model", "fast", "--triton", "--output", "models")
    assert (exported["repository"], Path(exported["graph"])) == ("models", Path("models/fast/1/model.onnx"))
    assert Path(exported["graph"]).read_bytes() == vsr_deploy.export("fast", single_graph=True).path.read_bytes()
    config = Path("models/fast/config.pbtxt").read_text()
    assert all(f'output_name: "next_{state["name"]}"' in config for state in exported["states"])


@pytest.mark.slow
@pytest.mark.parametrize("model", [*suitable_models(), "model.onnx", "fixed.onnx"])
def test_the_configuration_fits_triton_s_schema_and_names_every_port_of_the_graph(model):
    """The ONNX Runtime backend loads a model only if the two agree in this way."""
    onnx_files.nearest()
    onnx_files.nearest(name="fixed.onnx", takes="float[1, 3, 24, 32] x")
    exported = vsr_deploy.export(model, triton=True, steady=model == "fixed.onnx" or None)
    folder = exported.path.parent.parent
    text = (folder / "config.pbtxt").read_bytes()
    config = json.loads(succeed(triton() / "bin" / "python", "-c", PARSE_CONFIG, input=text))
    assert (config["name"], config["backend"], config.get("max_batch_size", 0)) == (folder.name, "onnxruntime", 0)

    def named(entries, key):
        assert all(entry["data_type"] == "TYPE_FP32" for entry in entries)
        return {entry[key]: list(map(int, entry["dims"])) for entry in entries}

    batching = config["sequence_batching"]
    states = batching.get("state", [])
    (control,) = batching["control_input"]
    assert control["control"] == [{"fp32_false_true": [0, 1]}]  # its kind is the default, CONTROL_SEQUENCE_START
    session = Loop(exported.path).session
    assert sides(session.get_inputs()) == named(config["input"], "name") | {control["name"]: [1]} | named(
        states, "input_name"
    )
    assert sides(session.get_outputs()) == named(config["output"], "name") | named(states, "output_name")


@pytest.mark.slow
def test_clients_that_take_turns_each_get_the_loop_s_frames():
    graphs = {model: vsr_deploy.export(model, triton=True).path for model in ("restore", "stan")}
    shots = sample_shot(12, 23, 31), sample_shot(12, 32, 24, start=50)
    with serving("export/triton") as address:
        clients = []
        for model in graphs:
            for number, frames in enumerate(shots):
                small, large = Path(f"{model}{number}-small.rgb"), Path(f"{model}{number}-large.rgb")
                small.write_bytes(as_bytes(frames))
                size = f"{frames.shape[2]}x{frames.shape[1]}"
                command = [triton() / "bin" / "python", ROOT / "samples" / "triton_client.py", address, model, size]
                with small.open("rb") as stdin, large.open("wb") as stdout:
                    clients.append((subprocess.Popen(command, stdin=stdin, stdout=stdout), large, model, frames))
        for client, large, model, frames in clients:
            assert client.wait(timeout=300) == 0, Path("triton.log").read_text()
            assert_gives_the_loop_s_frames(large.read_bytes(), graphs[model], frames)
