"""Measuring which pairs of fields show different moments.

Two such fields weave into a comb: a peak at the highest vertical frequency, where a real picture's spectrum only
falls, and that of noise is flat. Each frame is woven three ways: as it is, and each of its fields with the other field
of the frame before. What stands still is left out, so fine stripes don't count.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

_BLOCK = 16  # lines and columns. Combing is judged by blocks, so that one small moving thing counts
_HOP = _BLOCK // 2  # lines from one row of blocks to the next, as a block sees little of its own edges
_MOST_COLUMNS = 360  # more add time and no evidence

# Energies are in squared 8-bit levels.
_CODEC_ENERGY = 1.0  # what compression may leave of a comb between two fields of one picture
_PEAK_FACTOR = 3.0  # a comb has this many times the energy of the frequencies beside it
_NOISE_FACTOR = 2.0  # and stands this many times the frame's noise above that
_MOST_COMB_PER_CHANGE = 1.5  # motion makes no more comb than this, for the change that it makes within the fields
_BOLD_ENERGY, _BOLD_FACTOR = 200.0, 4.0  # a bold comb stands this much above it, and this many noise floors

# A weave's strength is the sum of its blocks' amplitudes, in 8-bit levels.
_CHANCE_PER_FRAME, _CHANCE_PER_BLOCK = 4.0, 0.015  # what streaky noise reaches, in amplitudes of the noise floor
_SHARE_OF_STRONGEST = 0.1  # a weave that is this much weaker than another is clean, however clean the third is
_CLEAN_RATIO, _COMBED_RATIO = 0.35, 0.65  # of a weave's strength to that of the cleaner of the other two
_NO_ORDER_RATIO, _SURE_ORDER_RATIO = 0.04, 0.25  # of the difference of the two weaves across frames to their sum
_CLEAR_ORDER = 0.5
_SCANLINE_SHARE = 0.35  # of a frame's comb. With more than this alike in all weaves, the comb is drawn in the picture


@dataclass(frozen=True)
class Combing:
    """How surely each weave of a frame combs, from 0 to 1. Where nothing moves, none does."""

    own: float = 0.0
    new_top: float = 0.0  # its top field with the bottom field of the frame before
    new_bottom: float = 0.0
    # The weave of the fields that lie furthest apart in time combs most. 1 is surely top first, −1 bottom first.
    order: float = 0.0
    next_order: float = 0.0  # the same, between this frame and the next

    def at_least(self, sureness: float) -> "Combing":
        return replace(
            self,
            own=max(self.own, sureness),
            new_top=max(self.new_top, sureness),
            new_bottom=max(self.new_bottom, sureness),
        )


class Fields(NamedTuple):
    """What each field of a frame adds to a weave's spectrum: [row of blocks, frequency, column]."""

    top: np.ndarray
    bottom: np.ndarray


def _basis() -> np.ndarray:
    """[frequency, line]: the highest vertical frequency, and then the cosines and sines of two a little below it."""
    lines = np.arange(_BLOCK)
    window = np.sin(np.pi * (lines + 0.5) / _BLOCK) ** 2
    waves = [np.cos(np.pi * lines)]
    for cycles in (5, 6):
        angles = 2 * np.pi * cycles * lines / _BLOCK
        waves += [np.cos(angles), np.sin(angles)]
    return (np.array(waves) * window / window.sum()).astype(np.float32)


_BASIS = _basis()
_BLOCK_MEAN = np.full(_BLOCK, 1 / _BLOCK, np.float32)


def fields_of(luma: np.ndarray, white: int) -> Fields | None:
    """None for a frame that is smaller than a block."""
    luma = luma[:, :: math.ceil(luma.shape[1] / _MOST_COLUMNS)]
    height = luma.shape[0] - luma.shape[0] % _HOP
    width = luma.shape[1] - luma.shape[1] % _BLOCK
    if height < _BLOCK or not width:
        return None
    halves = luma[:height, :width].astype(np.float32).reshape(-1, _HOP, width)
    basis = _BASIS * np.float32(255 / white)

    def spectrum(first_line: int) -> np.ndarray:
        lines = halves[:, first_line::2]
        weights = np.ascontiguousarray(basis[:, first_line::2])
        upper = weights[:, : _HOP // 2] @ lines[:-1]
        upper += weights[:, _HOP // 2 :] @ lines[1:]
        return upper

    return Fields(spectrum(0), spectrum(1))


def _by_blocks(energy: np.ndarray) -> np.ndarray:
    return energy.reshape(-1, _BLOCK) @ _BLOCK_MEAN


class _Weave(NamedTuple):
    """By blocks."""

    peak: np.ndarray  # the energy at the highest frequency
    beside: np.ndarray  # the energy of one frequency below it, so that it equals `peak` for noise
    top_lead: np.ndarray  # the peak's signed amplitude, by rows of blocks: positive where the top field is brighter

    @classmethod
    def of(cls, top: np.ndarray, bottom: np.ndarray) -> "_Weave":
        spectrum = top + bottom
        top_lead = _by_blocks(spectrum[:, 0]).reshape(len(spectrum), -1)
        energy = np.square(spectrum, out=spectrum)
        return cls(_by_blocks(energy[:, 0]), _by_blocks(energy[:, 1:].sum(axis=1)) / 2, top_lead)


def _median(values: np.ndarray) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


def _ramp(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0.0), 1.0)


def _scanline_share(own: _Weave, others: Iterable[_Weave], moves: np.ndarray) -> float:
    """The share of the comb in the moving blocks that scanlines explain, such as those of an emulator's CRT filter.

    Along a row, scanlines make the same field the brighter one in every weave. The combs of motion change their sign
    from one edge to the next, and those of a fade from one weave to the next.
    """
    row_leads = np.array([(weave.top_lead * moves.reshape(own.top_lead.shape)).sum(axis=1) for weave in (own, *others)])
    top_brighter = np.maximum(row_leads.min(axis=0), 0)
    bottom_brighter = np.maximum(-row_leads.max(axis=0), 0)
    return float((top_brighter + bottom_brighter).sum() / (np.sqrt(own.peak[moves]).sum() + 1))


def _compare(before: Fields, own_before: _Weave, now: Fields, own_now: _Weave) -> tuple[float, Combing]:
    """How surely the earlier of two frames combs as it is, and the combing of the later one."""
    change = _by_blocks(np.square(now.top[:, 0] - before.top[:, 0]) + np.square(now.bottom[:, 0] - before.bottom[:, 0]))
    # Detail adds to the first of these and motion to the second, so the smaller is nearer to the noise.
    noise = min(_median(own_now.beside), _median(change) / 2)
    floor = _CODEC_ENERGY + _NOISE_FACTOR * noise
    ceiling = _MOST_COMB_PER_CHANGE * (change - 2 * noise)

    def strength(weave: _Weave, least: float = floor) -> float:
        comb = np.minimum(weave.peak - _PEAK_FACTOR * weave.beside, ceiling)
        return float(np.sqrt(np.maximum(comb - least, 0)).sum())

    with_new_top = _Weave.of(now.top, before.bottom)
    with_new_bottom = _Weave.of(before.top, now.bottom)
    own = strength(own_now)
    new_top = strength(with_new_top)
    new_bottom = strength(with_new_bottom)
    chance = (_CHANCE_PER_FRAME + _CHANCE_PER_BLOCK * len(change)) * math.sqrt(floor)
    other_weaves = own_before, with_new_top, with_new_bottom
    if own > _CLEAN_RATIO * chance and _scanline_share(own_now, other_weaves, ceiling > floor) > _SCANLINE_SHARE:
        return 0.0, Combing(new_top=1.0, new_bottom=1.0)  # as for any progressive frame that moves

    def sureness(weave: float, *others: float) -> float:
        reference = min(others) + _SHARE_OF_STRONGEST * max(others) + chance
        return _ramp(weave / reference, _CLEAN_RATIO, _COMBED_RATIO)

    lead = (new_bottom - new_top) / (new_bottom + new_top + 2 * chance)
    order = math.copysign(_ramp(abs(lead), _NO_ORDER_RATIO, _SURE_ORDER_RATIO), lead)
    combing = Combing(
        own=sureness(own, new_top, new_bottom),
        new_top=sureness(new_top, own, new_bottom),
        new_bottom=sureness(new_bottom, own, new_top),
        order=order,
    )
    if abs(order) > _CLEAR_ORDER and combing.own < 1:
        # A slow pan combs faintly all over, and more in the weaves across frames than in the frame's own. That drowns
        # a small quick thing, which shows by bold combs that are alike in the two weaves of neighbouring fields.
        bold = _BOLD_ENERGY + _BOLD_FACTOR * floor
        nearer = with_new_top if order > 0 else with_new_bottom
        weaker, stronger = sorted((strength(own_now, bold), strength(nearer, bold)))
        in_all = _ramp(weaker / (stronger + _CHANCE_PER_FRAME * math.sqrt(floor)), _CLEAN_RATIO, _COMBED_RATIO)
        combing = combing.at_least(in_all)
    return sureness(strength(own_before), new_top, new_bottom), combing


def measure(frames: Iterable[Fields | None]) -> Iterator[Combing]:
    """The combing of each frame, one frame late.

    A frame's own weave is set against both of its neighbours, since a cut on one side would drown it.
    """
    held: Combing | None = None
    before: tuple[Fields, _Weave] | None = None
    for fields in frames:
        now = None if fields is None else (fields, _Weave.of(*fields))
        combing = Combing()
        if held is not None:
            if before and now and before[0].top.shape == now[0].top.shape:
                own_before, combing = _compare(*before, *now)
                held = replace(held, own=max(held.own, own_before), next_order=combing.order)
            yield held
        held = combing
        before = now
    if held is not None:
        yield held
