"""What a run of frames shows of blur, compression and noise, as a few figures from the DCT of its 8×8 blocks.

- Edges are judged by the strongest few blocks, so that a blurred background or a flat fill counts for nothing.
- A codec empties the coefficients of the blocks on its grid, and not of those that straddle it.
- Noise is what the quietest blocks hold, where motion doesn't explain it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

BLOCK = 8  # pixels: the transform of MPEG-1, 2 and 4, DV, JPEG and most of H.264
LEAST_BLOCKS = 100  # in a frame, of about 90×90 pixels. Among fewer, chance alone can make a grid.
MOST_BLOCKS = 1500  # in a frame. Of a larger one, an even sample is measured.
BAR_LEVEL = 32  # 8-bit: a row or column with nothing brighter is part of a black bar
LEAST_CONTRAST = 4.0  # levels RMS, of the strongest blocks. Below it the picture is blank, and tells nothing.
ROUNDING = 0.1  # levels²: about what rounding to 8 bits leaves in a coefficient
MOST_EMPTIED = 24.0  # levels: a larger coefficient on one grid alone is the picture's own, as in a user interface


class Figures(NamedTuple):
    """Of one run. Each is the logarithm of a ratio of energies, or of an energy in levels²."""

    contrast: float  # coarse detail in the strongest blocks
    sharpness: float  # fine detail over coarse in the strongest blocks, in the sharper direction
    smear: float  # how much less sharp it is across than down
    texture: float  # middling detail in the strongest blocks
    fine_texture: float  # the finest, diagonal detail in the strongest blocks
    grid: float  # how much emptier the blocks on the grid are than those off it
    keyframe_grid: float  # the same for larger coefficients, in the frame that shows it most
    floor: float  # middling detail in the quietest blocks
    fine_floor: float  # the finest detail in the quietest blocks
    unsteadiness: float  # change between frames that a small shift doesn't explain


def _dct_matrix() -> np.ndarray:
    """Orthonormal, for a block's 64 samples in a row."""
    index = np.arange(BLOCK)
    waves = np.cos(np.pi * (index + 0.5) * index[:, None] / BLOCK)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    return np.kron(waves, waves).T.astype(np.float32)


_DCT = _dct_matrix()
# Each coefficient's frequencies, from 0 to 7, and the bands that they form.
_DOWN, _ACROSS = np.divmod(np.arange(BLOCK * BLOCK), BLOCK)
_FREQUENCY = _DOWN + _ACROSS
_DETAIL = _FREQUENCY >= 2
_COARSE = (_FREQUENCY >= 1) & (_FREQUENCY <= 2)
_MIDDLING = (_FREQUENCY >= 3) & (_FREQUENCY <= 5)
_FINEST = _FREQUENCY >= 9


def measure(run: Sequence[np.ndarray]) -> Figures | None:
    """The figures of consecutive luma planes in 8-bit levels, or None if they are blank or tiny."""
    frames = _without_bars(np.stack(run))
    rows = frames.shape[1] // BLOCK - 1
    columns = frames.shape[2] // BLOCK - 1
    if min(rows, columns) < 1 or rows * columns < LEAST_BLOCKS:
        return None
    off_grid_blocks = _blocks(frames[:, BLOCK // 2 :, BLOCK // 2 :], rows, columns)
    off_grid = _energies(off_grid_blocks)
    on_grid = _energies(_blocks(frames, rows, columns))

    coarse = _band(off_grid, _COARSE)
    middling = _band(off_grid, _MIDDLING)
    finest = _band(off_grid, _FINEST)
    contrast = _log_percentile(coarse, 98)
    if contrast < np.log(LEAST_CONTRAST**2):
        return None
    across = _sharpness(off_grid, _ACROSS)
    down = _sharpness(off_grid, _DOWN)
    activity = coarse + 4 * middling
    is_quiet = activity <= np.percentile(activity, 25)
    return Figures(
        contrast=contrast,
        sharpness=max(across, down),
        smear=down - across,
        texture=_log_percentile(middling, 97),
        fine_texture=_log_percentile(finest, 97),
        grid=float(_emptying(on_grid, off_grid, least=1).mean()),
        keyframe_grid=float(_emptying(on_grid, off_grid, least=5).max()),
        floor=_log_percentile(middling[is_quiet], 50),
        fine_floor=_log_percentile(finest[is_quiet], 50),
        unsteadiness=_log_percentile(_unexplained_change(off_grid_blocks), 25),
    )


def _without_bars(frames: np.ndarray) -> np.ndarray:
    """Black bars would pass for the quietest blocks. The cut keeps the codec's grid."""
    is_lit = frames.max(axis=0) > BAR_LEVEL
    rows = np.flatnonzero(is_lit.any(axis=1))
    columns = np.flatnonzero(is_lit.any(axis=0))
    if not rows.size:
        return frames[:, :0, :0]
    top = rows[0] + -rows[0] % BLOCK
    left = columns[0] + -columns[0] % BLOCK
    return frames[:, top : rows[-1] + 1, left : columns[-1] + 1]


def _blocks(frames: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """[frames, blocks, 8, 8], from the top left corner on."""
    tiled = frames[:, : rows * BLOCK, : columns * BLOCK].reshape(-1, rows, BLOCK, columns, BLOCK).swapaxes(2, 3)
    count = rows * columns
    chosen = np.linspace(0, count - 1, min(count, MOST_BLOCKS)).round().astype(int)
    return tiled[:, chosen // columns, chosen % columns].astype(np.float32)


def _energies(blocks: np.ndarray) -> np.ndarray:
    """[frames, blocks, 64]: the squares of the DCT."""
    return np.square(blocks.reshape(*blocks.shape[:2], -1) @ _DCT)


def _band(energies: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Each block's mean energy in the band."""
    return energies @ (band / band.sum()).astype(np.float32)


def _log_percentile(energies: np.ndarray, percent: float) -> float:
    return float(np.log(np.percentile(energies, percent) + ROUNDING))


def _sharpness(energies: np.ndarray, frequency: np.ndarray) -> float:
    """In the direction that `frequency` counts."""
    fine = _band(energies, frequency >= 5)
    coarse = _band(energies, (frequency >= 1) & (frequency <= 2))
    return _log_percentile(fine, 98) - _log_percentile(coarse, 98)


def _emptying(on_grid: np.ndarray, off_grid: np.ndarray, least: float) -> np.ndarray:
    """For each frame, how much smaller the coefficients are on the grid. Those under `least` levels count alike."""

    def size(energies: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.minimum(energies, MOST_EMPTIED**2) + least**2)
        return _band(logarithms, _DETAIL).mean(axis=1)

    return size(off_grid) - size(on_grid)


def _unexplained_change(blocks: np.ndarray) -> np.ndarray:
    """Each block's energy of change from one frame to the next, after the best small shift and change of brightness."""
    if len(blocks) < 2:
        return np.zeros(1)
    before = blocks[:-1:2]
    after = blocks[1::2]
    down, across = np.gradient((before + after) / 2, axis=(2, 3))
    causes = np.stack([down, across, np.ones_like(down)], axis=2).reshape(-1, 3, BLOCK * BLOCK)
    change = (after - before).reshape(-1, BLOCK * BLOCK, 1)
    moments = causes @ causes.swapaxes(1, 2) + np.eye(3, dtype=np.float32)  # the ridge is for flat blocks
    explained = causes.swapaxes(1, 2) @ np.linalg.solve(moments, causes @ change)
    return np.square(change - explained).mean(axis=(1, 2)) / 2  # each of the two frames has half of it
