"""What film, tape and composite video do to a picture, drawn at random for each clip.

Clips are float32 YCrCb [time, height, width, 3], in 8-bit levels, and are changed in place. Lengths are in pixels.
"""

import cv2
import numpy as np

LUMA, CHROMA = slice(0, 1), slice(1, 3)
NEUTRAL = 128  # the level of no colour
MOST_SMEAR = 7.5  # σ of chroma, across. VHS keeps about a seventh as much of its detail as of luma's.
BLUR_OF_FULL_HALOS = 0.8  # σ
NTSC_SUBCARRIER = 3.58 / 13.5  # cycles a pixel, at BT.601's sampling rate


def blurred(clip: np.ndarray, across: float, down: float) -> np.ndarray:
    """A Gaussian blur of float32 frames, with a σ for each direction."""
    return np.stack([cv2.GaussianBlur(frame, (0, 0), across, sigmaY=down) for frame in clip]).reshape(clip.shape)


def _noise(shape: tuple[int, ...], across: float, down: float, rng: np.random.Generator) -> np.ndarray:
    """Of unit strength, in clumps with these σ."""
    noise = blurred(rng.standard_normal(shape, np.float32), across, down)
    return noise / noise.std()


def smear_colour(clip: np.ndarray, rng: np.random.Generator) -> None:
    smear = 1 + (MOST_SMEAR - 1) * rng.random() ** 1.5
    clip[..., CHROMA] = blurred(clip[..., CHROMA], smear, smear / 3)


def add_halos(clip: np.ndarray, blur: float, rng: np.random.Generator) -> None:
    """The ringing that a sharpener leaves, where it was to make up for a blur of this σ."""
    reach = rng.uniform(0.7, 1.8)
    halo = clip[..., LUMA] - blurred(clip[..., LUMA], reach, reach * rng.uniform(0.4, 1))
    # Undoing it where there was no blur would teach the model to dull crisp video.
    clip[..., LUMA] += rng.uniform(0.2, 1.2) * min(blur / BLUR_OF_FULL_HALOS, 1) ** 2 * halo


def add_grain(clip: np.ndarray, level: float, rng: np.random.Generator) -> None:
    """The grain of film or a sensor, from single pixels to clumps."""
    for planes, most_clump, share in (LUMA, 0.9, 1), (CHROMA, 1.3, rng.uniform(0, 1.3)):
        clump = rng.uniform(0.2, most_clump)
        clip[..., planes] += share * level * _noise(clip[..., planes].shape, clump * rng.uniform(1, 1.4), clump, rng)


def add_tape_noise(clip: np.ndarray, level: float, rng: np.random.Generator) -> None:
    """Streaks along the scan lines, which are far longer in chroma."""
    length = 0.2 + 1.8 * rng.random() ** 1.5  # σ. At its least, the noise is white, as a weak signal's snow is.
    clip[..., LUMA] += level * _noise(clip[..., LUMA].shape, length, rng.uniform(0.2, 0.6), rng)
    streaks = _noise(clip[..., CHROMA].shape, rng.uniform(1, 6), rng.uniform(0.3, 1.3), rng)
    clip[..., CHROMA] += rng.uniform(0, 0.6) * level * streaks


def add_composite_crosstalk(clip: np.ndarray, rng: np.random.Generator) -> None:
    """Composite video carries chroma on a subcarrier within luma, and a decoder can't wholly part them again.

    Chroma that stays in luma is dot crawl, at colour edges. Fine luma that is taken for chroma makes rainbows.
    """
    time, row, column = np.ogrid[tuple(map(slice, clip.shape[:3]))]
    cycles = NTSC_SUBCARRIER * rng.uniform(0.9, 1.5) * column + (row // rng.integers(1, 3) + time) / 2
    phase = 2 * np.pi * (cycles + rng.random())
    carrier = np.stack([np.cos(phase), np.sin(phase)], -1).astype(np.float32)
    chroma = clip[..., CHROMA] - NEUTRAL
    colour_edges = chroma - blurred(chroma, rng.uniform(0.5, 1.5), rng.uniform(0.3, 1))
    fine_luma = clip[..., LUMA] - blurred(clip[..., LUMA], 1.2, 0.1)
    clip[..., LUMA] += rng.uniform(0.2, 1.2) * (colour_edges * carrier).sum(-1, keepdims=True)
    clip[..., CHROMA] += rng.uniform(0, 1) * blurred(fine_luma * carrier, 2, 0.4)


def add_combing(clip: np.ndarray, rng: np.random.Generator) -> None:
    """What a poor deinterlacer leaves: a trace of the last frame in one field, or that field interpolated."""
    field = slice(int(rng.integers(2)), None, 2)
    if rng.random() < 0.6:
        ghost = (clip[:-1, field] - clip[1:, field]) * rng.uniform(0.1, 0.5)
        is_combed = rng.random((len(ghost), 1, 1, 1)) < 0.6
        threshold = rng.uniform(8, 40)  # stronger combing would have been noticed, and taken out
        clip[1:, field] += is_combed * ghost.clip(-threshold, threshold)
    else:
        padded = np.pad(clip, ((0, 0), (1, 1), (0, 0), (0, 0)), mode="reflect")
        interpolated = (padded[:, :-2] + padded[:, 2:]) / 2
        clip[:, field] += rng.uniform(0.4, 1) * (interpolated - clip)[:, field]
