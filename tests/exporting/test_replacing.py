"""`export` says what it replaces, and never loses other weights."""

from pathlib import Path

import pytest

import vsr_deploy
from tests.runtime.image_models import onnx_files
from tests.support import cli, cli_json, refusal
from vsr_deploy.exporting import sources


@pytest.fixture(autouse=True)
def without_torch(monkeypatch):
    """A shipped model is then copied, which is quicker than a trace."""
    monkeypatch.setattr(sources, "is_installed", lambda *packages: False)


def contents(path):
    if path.is_file():
        return path.read_bytes()
    return {file.name: file.read_bytes() for file in path.iterdir()}


def image_model(gain):
    weights = onnx_files.layers()
    weights["two"] *= gain
    return onnx_files.save(onnx_files.network(), **weights)


@pytest.mark.parametrize(("flags", "name"), [((), "fast"), (("--single-graph",), "fast.onnx")])
def test_other_weights_are_kept_under_a_free_name(flags, name):
    path = Path("export", name)
    assert cli_json("export", "--model", "fast", *flags)["replaced"] == []
    for scale, kept in (2, path.with_stem("fast-old")), (4, path.with_stem("fast-old-2")):
        before = contents(path)
        result = cli("export", "--model", "fast", "--scale", scale, "--quiet", *flags)
        assert result.stderr == f"Warning: {path} held other weights, so the earlier one is kept as {kept}\n"
        assert contents(kept) == before != contents(path)


@pytest.mark.parametrize("flags", [(), ("--single-graph",)])
def test_the_same_weights_are_replaced_with_a_word(flags):
    cli_json("export", "--model", "stan", *flags)
    assert "Replaced the earlier export" in cli("export", "--model", "stan", "--no-plugins", *flags).stderr
    assert len(list(Path("export").iterdir())) == 1


def test_an_image_model_is_known_by_its_weights_and_not_by_its_options():
    folder = str(Path("export/model"))
    cli_json("export", "--model", image_model(1))
    assert cli_json("export", "--model", image_model(1), "--steady", "--every", 2)["replaced"] == [
        {"path": folder, "kept": None}
    ]
    assert cli_json("export", "--model", image_model(1.01))["replaced"] == [{"path": folder, "kept": f"{folder}-old"}]


def test_a_failed_export_moves_nothing():
    vsr_deploy.export("fast", output="mine")
    before = contents(Path("mine"))
    Path("broken.onnx").write_text("not a graph")
    refusal("export", "--model", "broken.onnx", "--output", "mine")
    assert contents(Path("mine")) == before
    assert not Path("mine-old").exists()


def test_build_engine_takes_the_new_bundle_and_not_the_one_that_was_kept():
    vsr_deploy.export("fast")
    vsr_deploy.export("fast", scale=2)
    assert vsr_deploy.build_engine(backend="onnxruntime", verify=False).source == Path("export/fast")


@pytest.mark.parametrize("is_a_model", [False, True])
def test_a_graph_never_replaces_a_file_of_another_kind(is_a_model):
    path = image_model(1)
    if not is_a_model:
        path.write_text("notes")
    before = path.read_bytes()
    assert "choose another --output" in refusal("export", "--model", "fast", "--single-graph", "--output", path)
    assert path.read_bytes() == before


def test_a_triton_repository_keeps_its_other_models_and_a_tuned_configuration():
    cli_json("export", "--model", "stan", "--triton")
    cli_json("export", "--model", "fast", "--triton")
    config = Path("export/triton/fast/config.pbtxt")
    tuned = config.read_text() + "instance_group { count: 2 }\n"
    config.write_text(tuned)
    assert "held other settings" in cli("export", "--model", "fast", "--triton").stderr
    assert config.with_stem("config-old").read_text() == tuned
    assert Path("export/triton/stan/1/model.onnx").exists()
