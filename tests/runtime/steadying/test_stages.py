"""`--steady` and `--every` on made scenes. The oracle is the network alone, written out in NumPy."""

from collections import Counter
from contextlib import chdir

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from tests.runtime.image_models.onnx_files import save
from vsr_deploy.backends.openvino_backend import OpenVinoSession
from vsr_deploy.bundle import IMAGE_STAGE
from vsr_deploy.inference.settings import Settings
from vsr_deploy.runtime.loader import ModelRequest, load

HEIGHT = 64
WIDTH = 96
LEVEL = 1 / 255
MODES = {"steady": (True, None), "every": (None, 3), "both": (True, 3)}


def enlarged(frames):
    return F.interpolate(torch.tensor(np.array(frames)), scale_factor=2, mode="bicubic").numpy()


@pytest.fixture(scope="module")
def upscalers(tmp_path_factory):
    """A network that only enlarges, in each mode."""
    with chdir(tmp_path_factory.mktemp("model")):
        path = save('y = Resize <mode = "cubic"> (x, , scales)', scales=[1.0, 1.0, 2.0, 2.0]).resolve()
    requests = {
        mode: ModelRequest(str(path), precision="fp32", steady=steady, every=every)
        for mode, (steady, every) in MODES.items()
    }
    loaded = {mode: load(request).upscaler for mode, request in requests.items()}
    yield loaded
    for upscaler in loaded.values():
        upscaler.close()


@pytest.fixture
def network_work(monkeypatch):
    """How many frames' worth of pixels the network has been run on."""
    work = Counter()
    run = OpenVinoSession.run

    def counted(session, stage, inputs):
        work[stage.name] += inputs[0][0, 0].size / (HEIGHT * WIDTH)
        return run(session, stage, inputs)

    monkeypatch.setattr(OpenVinoSession, "run", counted)
    return lambda: work[IMAGE_STAGE]


def results(upscaler, frames, settings=None):
    return np.stack(list(upscaler.upscale_shot(frames, settings)))


def texture(seed, shift=0.0):
    """Waves in all directions, which can be moved by a fraction of a pixel."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    waves = np.array([np.sin(a * (x - shift) + b * y + 9 * c) for a, b, c in rng.uniform(-0.8, 0.8, (12, 3))])
    return (0.5 + np.tensordot(rng.uniform(0.02, 0.05, (3, 12)), waves, 1)).astype(np.float32)


def pan(count):
    return [texture(0, 0.7 * index) for index in range(count)]


def test_grain_on_a_still_scene_is_held_still(upscalers):
    rng = np.random.default_rng(0)
    frames = [texture(0) + rng.normal(0, 3 * LEVEL, (3, HEIGHT, WIDTH)).astype(np.float32) for _ in range(12)]
    alone = np.diff(enlarged(frames), axis=0)[4:].std()
    for mode in "steady", "both":
        assert np.diff(results(upscalers[mode], frames), axis=0)[4:].std() < 0.45 * alone


@pytest.mark.parametrize("speed", [0.3, 0.7, 2])
def test_detail_that_differs_on_every_frame_of_a_pan_is_not_averaged_away(upscalers, speed):
    rng = np.random.default_rng(0)
    plain = [texture(0, speed * index) for index in range(12)]
    detailed = [frame + rng.normal(0, 3 * LEVEL, frame.shape).astype(np.float32) for frame in plain]
    drawn = enlarged(detailed) - enlarged(plain)
    kept = results(upscalers["steady"], detailed) - results(upscalers["steady"], plain)
    assert kept[4:].std() > 0.65 * drawn[4:].std()


@pytest.mark.parametrize("mode", MODES)
def test_a_pan_is_followed_with_no_lag_and_no_pulse(upscalers, mode):
    frames = pan(10)
    made = results(upscalers[mode], frames)
    expected = enlarged(frames)
    assert np.sqrt(np.mean(np.square(made - expected), axis=(1, 2, 3))).max() < 1.5 * LEVEL
    sharpness = np.diff(made).std(axis=(1, 2, 3)) / np.diff(expected).std(axis=(1, 2, 3))
    np.testing.assert_allclose(sharpness, 1, atol=0.06)
    assert np.abs(np.diff(sharpness)).max() < 0.03


@pytest.mark.parametrize(("scale", "shift", "share_kept"), [(2, 0.7, 0.65), (2, 0, 1), (1, 0.7, 1)])
def test_only_what_moves_is_damped_and_never_for_a_denoiser(scale, shift, share_kept):
    frames = [texture(0, shift * index) + np.float32(index * LEVEL) for index in range(8)]

    def contrast(gain):
        graph = 'large = Resize <mode = "nearest"> (x, , scales) y = Mul (large, gain)'
        path = save(graph, scales=[1.0, 1.0, scale, scale], gain=gain)
        with load(ModelRequest(str(path), precision="fp32", steady=True)).upscaler as upscaler:
            return results(upscaler, frames)[-1].std()

    excess = contrast(1.2) / contrast(1.0) - 1
    assert excess / 0.2 == pytest.approx(share_kept, abs=0.1)


def unmarked_cut():
    return [*pan(5), *(texture(1, 0.5 * index) for index in range(5))]


def flash():
    """One frame that is like neither of its neighbours."""
    frames = pan(7)
    frames[4] = texture(1)
    return frames


def subtitle():
    frames = pan(10)
    for frame in frames[2:8]:
        frame[:, 50:58, 20:76:4] = 1
    return frames


def fast_ball():
    frames = pan(8)
    for index, frame in enumerate(frames):
        frame[:, 20:28, 11 * index : 11 * index + 8] = np.array([1, 0.1, 0.1])[:, None, None]
    return frames


def fade():
    return [texture(0) * np.float32(gain) for gain in np.linspace(0.4, 0, 14)]


def flat_shapes():
    """Flat colours and sharp edges, on which a wrong flow shows the most."""
    colours = np.random.default_rng(0).uniform(0.1, 0.9, (3, 4, 8)).astype(np.float32)
    return colours.repeat(HEIGHT // 4, axis=1).repeat(WIDTH // 8, axis=2)


def worst_patch(error):
    """The largest RMS in any 8×8 pixels of any frame."""
    return float(F.avg_pool2d(torch.tensor(error).square().mean(1, keepdim=True), 8, 2).max().sqrt())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("scene", "most_levels"), [(unmarked_cut, 8), (flash, 8), (subtitle, 20), (fast_ball, 8), (fade, 6)]
)
def test_there_is_no_ghost_and_no_trail(upscalers, mode, scene, most_levels):
    """A plain mix with the last frame would be off by 60 levels or more in all but the fade."""
    frames = scene()
    assert worst_patch(results(upscalers[mode], frames) - enlarged(frames)) < most_levels * LEVEL


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("length", [7, 25, 100])
@pytest.mark.parametrize("level", [0, 1], ids=["black", "white"])
def test_a_fade_of_any_length_is_not_taken_for_motion(upscalers, mode, length, level):
    gains = np.linspace(1, 0, length, dtype=np.float32)
    for part in gains[:7], gains[-7:]:
        frames = [flat_shapes() * gain + level * (1 - gain) for gain in part]
        assert worst_patch(results(upscalers[mode], frames) - enlarged(frames)) < 6 * LEVEL


@pytest.mark.parametrize(("start", "end", "level"), [(1, 0.8, 0), (0.6, 0.8, 0), (1, 0.85, 1)])
def test_fine_detail_in_a_slow_fade_is_not_warped_between_distant_key_frames(start, end, level):
    path = save('y = Resize <mode = "nearest"> (x, , scales)', scales=[1.0, 1.0, 2.0, 2.0])
    scene = flat_shapes()
    scene[:, 24:40, 30:60] = np.random.default_rng(0).uniform(0.1, 0.9, (16, 30))
    frames = np.array([scene * gain + level * (1 - gain) for gain in np.linspace(start, end, 25, dtype=np.float32)])
    with load(ModelRequest(str(path), precision="fp32", steady=True, every=8)).upscaler as upscaler:
        assert np.abs(results(upscaler, frames) - frames.repeat(2, 2).repeat(2, 3)).max() < 8 * LEVEL


@pytest.mark.parametrize("mode", MODES)
def test_a_fade_ends_in_black(upscalers, mode):
    assert np.abs(results(upscalers[mode], fade())[-1]).max() < 2 * LEVEL


@pytest.mark.parametrize(("count", "runs"), [(1, 1), (2, 2), (7, 3), (8, 4), (9, 4)])
def test_the_network_runs_on_every_third_frame_and_the_last(upscalers, network_work, count, runs):
    frames = pan(count)
    made = results(upscalers["every"], frames)
    assert network_work() == runs
    keys = [*range(0, count, 3), count - 1]
    np.testing.assert_allclose(made[keys], enlarged(frames)[keys], atol=1e-5)


def test_the_network_runs_in_patches_where_neither_side_matches(upscalers, network_work):
    frames = pan(7)
    frames[4][:, 30:36, 40:46] = 1
    made = results(upscalers["every"], frames)
    assert 3 < network_work() < 3.4
    spot = np.s_[4, :, 58:74, 78:94]
    np.testing.assert_allclose(made[spot], enlarged(frames)[spot], atol=LEVEL)


@pytest.mark.parametrize("mode", MODES)
def test_animation_on_twos_costs_what_its_drawings_do(upscalers, network_work, mode):
    drawings = pan(7)
    once = results(upscalers[mode], drawings)
    work = network_work()
    twice = results(upscalers[mode], [drawing for drawing in drawings for _ in range(2)])
    assert network_work() == 2 * work
    np.testing.assert_array_equal(twice, once.repeat(2, axis=0))


def test_tiles_and_another_runtime_give_the_same_picture(upscalers):
    upscaler = upscalers["both"]
    frames = [np.tile(frame, 2) for frame in fast_ball()[:5]]
    whole = results(upscaler, frames)
    for backend, tile, most_levels in ("openvino", 64, 2.5), ("onnxruntime", None, 0.1):
        with load(ModelRequest(str(upscaler.program.bundle.folder), backend, precision="fp32")).upscaler as other:
            assert worst_patch(results(other, frames, Settings(tile=tile)) - whole) < most_levels * LEVEL


@pytest.mark.parametrize(
    ("takes", "planes"), [("uint8[1, 1, H, W] x", 1), ("float[1, 3, 48, 64] x", 3)], ids=["luma to 255", "fixed size"]
)
def test_other_kinds_of_network(takes, planes):
    gives = f"{takes.split('[')[0]}[A, B, C, D] y"
    path = save("y = Identity (x)", takes, gives)
    frames = [frame[:planes] for frame in flash()]
    with load(ModelRequest(str(path), precision="fp32", steady=True, every=2)).upscaler as upscaler:
        assert worst_patch(results(upscaler, frames) - frames) < 8 * LEVEL
