"""Each release's Python names. A later release may add names and optional parameters, and nothing else."""

import pkgutil
from importlib.metadata import entry_points

import pytest

import vsr_deploy
from tests.release import surface
from tests.release.fixtures import moving_frames, pinned
from vsr_deploy import errors
from vsr_deploy.backends import BACKENDS
from vsr_deploy.bundle import FRAME, OUT
from vsr_deploy.models.registry import MODELS, Entry

SIGNATURES = {"0.1.0": pinned("signatures"), "0.2.0": pinned("0.2.0/signatures")}
ERRORS = "UsageError InputError OutputError ModelError BackendError MissingExtraError ClusterError Cancelled"
PRESETS = {
    "general": ["general"],
    "fast": ["fast"],
    "pgmh": ["compact", "paper"],
    "multiboot": ["compact", "paper"],
    "stan": ["compact", "paper"],
    "ervsnet": ["compact", "paper"],
    "basicvsr": ["paper"],
    "restore": ["restore"],
    "basicvsrpp": ["paper"],
    "realbasicvsr": ["paper"],
    "animesr": ["paper"],
}
# These go through `**options`, so no signature shows them.
FRAME_OPTIONS = {
    "model": "fast",
    "backend": "openvino",
    "device": "cpu",
    "precision": "fp32",
    "trust_engine": False,
    "scale": 2,
    "tile": 64,
    "strength": 0.5,
    "steady": False,
    "every": 1,
}
FILE_OPTIONS = FRAME_OPTIONS | {
    "size": None,
    "codec": "h264",
    "crf": 20,
    "encoder_preset": "fast",
    "lossless": False,
    "start": 0,
    "duration": 1,
    "deinterlace": "off",
    "fps": None,
    "max_memory": 2**31,
    "segment_seconds": 1,
    "drop_unsupported": True,
    "workers": 1,
    "cluster": None,
    "overwrite": True,
    "deinterlace_rate": "frame",
    "crop": (16, 16, 0, 0),
    "aspect": 1.5,
    "pad": False,
    "encoder_options": {"tune": "film"},
}
AS_TEXT = [{"size": "1080p", "pad": True}, {"scale": "2x"}, {"crop": "auto"}, {"aspect": "4:3"}]


def positional_names(parameters):
    return [parameter["name"] for parameter in parameters if parameter["kind"].startswith("POSITIONAL")]


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in SIGNATURES for name in SIGNATURES[release]]
)
def test_a_call_that_worked_still_works(release, name):
    released = SIGNATURES[release][name]
    current = surface.parameters(name)
    released_order = positional_names(released)
    assert positional_names(current)[: len(released_order)] == released_order

    unmatched = {parameter["name"]: parameter for parameter in current}
    for old in released:
        assert old["name"] in unmatched, f"{old['name']} is gone"
        new = unmatched.pop(old["name"])
        assert new["kind"] in (old["kind"], "POSITIONAL_OR_KEYWORD"), old["name"]
        if not old["required"]:
            assert not new["required"], f"{old['name']} has become required"
        if old["default"] is not None:
            assert new["default"] == old["default"], old["name"]
    assert not [added for added, parameter in unmatched.items() if parameter["required"]]


@pytest.mark.parametrize("function", ["upscale", "upscale_folder"])
def test_the_options_for_files_are_still_taken(function):
    with pytest.raises(vsr_deploy.VsrError, match="missing"):
        getattr(vsr_deploy, function)("missing", "out.mkv", **FILE_OPTIONS)


@pytest.mark.parametrize("options", AS_TEXT, ids=str)
def test_an_option_may_be_the_command_s_own_text(options):
    with pytest.raises(errors.InputError, match="missing"):
        vsr_deploy.upscale("missing", "out.mkv", **options)


def test_the_log_goes_to_the_logger_vsr_deploy(caplog):
    with caplog.at_level("INFO", logger="vsr_deploy"):
        vsr_deploy.upscale_frames(moving_frames(), model="fast").close()
    assert any(record.name.startswith("vsr_deploy.") for record in caplog.records)


def test_the_options_for_frames_are_still_taken():
    vsr_deploy.upscale_frames(moving_frames(), **FRAME_OPTIONS).close()


@pytest.mark.parametrize("name", ERRORS.split())
def test_each_error_is_a_vsr_error(name):
    assert issubclass(getattr(errors, name), errors.VsrError)


def test_the_package_offers_the_same_errors():
    assert vsr_deploy.VsrError is errors.VsrError
    assert vsr_deploy.Cancelled is errors.Cancelled


def test_the_tensor_names_in_manifests():
    assert FRAME == "frame"
    assert OUT == "out"


@pytest.mark.parametrize("name", PRESETS)
def test_a_model_keeps_its_presets_and_its_default(name):
    entry = MODELS[name]
    assert isinstance(entry, Entry)
    assert entry.presets[0] == PRESETS[name][0]
    assert set(entry.presets) >= set(PRESETS[name])


def test_the_backends_keep_their_names():
    assert set(BACKENDS) >= {"openvino", "tensorrt", "onnxruntime", "torch", "webgpu"}


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("vsr_deploy.models.base:VideoModel", {"forward", "stages", "recipe", "loss"}),
        ("vsr_deploy.backends.base:Backend", {"precisions", "open"}),
        ("vsr_deploy.backends.base:Session", {"upload", "download", "run"}),
    ],
)
def test_a_subclass_needs_no_new_method(name, released):
    assert pkgutil.resolve_name(name).__abstractmethods__ <= released


def test_the_installed_command_is_cli_main():
    (script,) = entry_points(group="console_scripts", name="vsr-deploy")
    assert script.load() is pkgutil.resolve_name("vsr_deploy.cli:main")
