"""Scene cuts are found in the pictures."""

import numpy as np
import pytest

from tests.video.recipes import decoded, from_array, halved, pan, psnr, texture, toy_model, upscale
from vsr_deploy.video.analysis.scene_cuts import mark_cuts
from vsr_deploy.video.frames import picture_of_planes


def cuts_in(frames):
    marked = list(mark_cuts(picture_of_planes(frame[None] / np.float32(255)) for frame in frames))
    assert len(marked) == len(frames)
    return [index for index, picture in enumerate(marked) if picture.begins_shot]


@pytest.mark.parametrize("seed", range(4))
def test_cuts_are_found_even_between_short_shots(seed):
    lengths = np.random.default_rng(seed).integers(3, 12, 5)
    shots = [pan(10 * seed + index, length, 90, 160) for index, length in enumerate(lengths)]
    assert cuts_in(np.concatenate(shots)) == list(np.cumsum(lengths)[:-1])


@pytest.mark.parametrize("seed", range(3))
def test_flashes_fades_fast_pans_and_noise_are_no_cuts(seed):
    shot = pan(seed, 24, 90, 160).astype(float)
    flashed = shot.copy()
    flashed[6] = 255
    flashed[14:16] = (shot[14:16] + 110).clip(0, 255)
    share = np.linspace(0, 1, 24)[:, None, None]
    scene = texture(seed, 90, 600)
    sudden_pan = np.stack([scene[:, x : x + 160] for x in (0, 0, 0, 0, 37, 80, 121, 165, 165, 165, 165)])
    noise = np.random.default_rng(seed).integers(0, 256, shot.shape)
    dissolve = shot * share + pan(9, 24, 90, 160) * (1 - share)
    for frames in flashed, shot * share, dissolve, sudden_pan, noise, shot[:1]:
        assert cuts_in(frames) == []


def test_no_state_crosses_a_cut():
    shots = [pan(3, 9, 90, 160), pan(4, 8, 90, 160)]
    model = toy_model("trails")
    apart = []
    for index, shot in enumerate(shots):
        upscale(from_array(f"{index}.mkv", shot), f"out{index}.mkv", "--lossless", model=model)
        apart.append(decoded(f"out{index}.mkv"))
    assert upscale(from_array("in.mkv", np.concatenate(shots)), "out.mkv", "--lossless", model=model)["cuts"] == 1
    assert np.array_equal(decoded("out.mkv"), np.concatenate(apart))
    assert psnr(halved(apart[0]), shots[0]) < 35  # the model does mix frames


@pytest.mark.parametrize("model", ["fast", pytest.param("general", marks=pytest.mark.slow)])
def test_a_long_still_shot_does_not_drift(model):
    source = from_array("in.mkv", texture(5, 24, 32)[None].repeat(220, axis=0))
    upscale(source, "out.mkv", "--lossless", "--segment-seconds", 100, model=model)
    frames = decoded("out.mkv")
    assert psnr(frames[56], frames[200]) > 40  # both begin a chunk
    assert psnr(frames[56], frames[0]) > 28
