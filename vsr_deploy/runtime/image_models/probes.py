"""What a graph doesn't say about itself, found by showing it a test picture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import onnx

from vsr_deploy.runtime.image_models.adapters import Interface, Range, as_stage
from vsr_deploy.runtime.image_models.geometry import find_geometry, smaller_stand_in, wrong_scale
from vsr_deploy.runtime.image_models.onnx_file import UnfitError
from vsr_deploy.runtime.image_models.trial_runs import Bench, Network

BLENDED_MARGIN = 32  # frame pixels, for a network whose tiles no margin makes exact
_RANGES: tuple[Range, ...] = (0, 1), (0, 255), (-1, 1)  # the most usual first
# RMS differences between the test picture and the result, reduced again. A flat grey result would differ by 0.2.
_CLOSE = 0.04
_UNLIKE = 0.12
_CHANGED_COLUMNS = 8
_NOTICEABLE = 1e-4  # a change in a result, as a share of the range from black to white
_BRIGHTENING = 0.1  # of one frame of a window, on the same scale


@dataclass(frozen=True)
class Findings:
    interface: Interface
    offsets: range  # of the frames that it takes, from the one whose result it gives
    margin: int
    pools_whole_frame: bool  # or reaches too far for a margin
    resembles_input: bool


def probe(model: onnx.ModelProto, value_range: Range | None = None, max_memory: int | None = None) -> Findings:
    """`model` is from `read_image_graph`. `value_range` is that of its input and output, where it is known."""
    bench = Bench(max_memory)
    interface, side = find_geometry(bench, model)
    tried = smaller_stand_in(bench, model, interface)
    picture = _test_picture(interface.takes.planes, *tried.frame_size or (side, side))
    network = bench.network(as_stage(model, tried), picture.shape)

    if model.graph.input[0].type.tensor_type.elem_type == onnx.TensorProto.UINT8:
        value_range = 0, 255
    ranges = [value_range] if value_range else _RANGES
    found = _find_ranges(network, picture, interface, ranges)
    if interface.fixed and interface.trimmed and not found:  # then it is not a trim, but a scale such as 1.5
        height, width = (interface.scale * length - interface.trimmed for length in interface.fixed)
        raise wrong_scale(interface.fixed, (height, width))
    takes, gives = found or (ranges[0], ranges[0])
    interface = replace(interface, takes_range=takes, gives_range=gives)

    def run(frames: Sequence[np.ndarray]) -> np.ndarray:
        return _from_range(network([_to_range(frame, takes) for frame in frames]), gives)

    count = interface.takes.frames
    current = _current_frame(run, picture, count)
    margin, pools_whole_frame = _margin(_reach(run, picture, interface), interface)
    return Findings(interface, range(-current, count - current), margin, pools_whole_frame, found is not None)


def _test_picture(planes: int, height: int, width: int) -> np.ndarray:
    """Broad waves, which any upscaler keeps, however much it sharpens or denoises."""
    y, x = np.mgrid[:height, :width]
    waves = [np.sin(x / (3 + plane) + plane) + np.cos(y / (5 - plane) + x / 11) for plane in range(planes)]
    return (0.5 + 0.2 * np.array([waves])).astype(np.float32)


def _to_range(picture: np.ndarray, values: Range) -> np.ndarray:
    black, white = values
    return picture * (white - black) + black


def _from_range(result: np.ndarray, values: Range) -> np.ndarray:
    black, white = values
    return (result - black) / (white - black)


def _find_ranges(
    network: Network, picture: np.ndarray, interface: Interface, ranges: Sequence[Range]
) -> tuple[Range, Range] | None:
    """The ranges, in and out, in which the result is the picture again.

    The closest match would be the wrong choice. Far outside its range, a network with a skip path adds nothing to its
    input, and so matches it perfectly.
    """
    _, planes, height, width = picture.shape
    scale = interface.scale
    differences = {}
    varies = False
    for takes in ranges:
        result = network([_to_range(picture, takes)] * interface.takes.frames)
        if not np.isfinite(result).all():
            continue
        reduced = result.reshape(planes, height, scale, width, scale).mean((2, 4), dtype=np.float64)
        varies = varies or bool(np.ptp(reduced, axis=(1, 2)).any())
        for gives in _RANGES:
            error = _from_range(reduced, gives) - picture[0]
            differences[takes, gives] = float(np.sqrt(np.mean(np.square(error))))
    if not differences:
        raise UnfitError("is not an upscaler: it returns NaN or infinity")
    if not varies:
        raise UnfitError("is not an upscaler: it returns a blank picture")
    closest = min(differences.values())
    if closest >= _UNLIKE:
        return None
    good = [pair for pair, difference in differences.items() if difference <= max(_CLOSE, 2 * closest)]
    alike = [(takes, gives) for takes, gives in good if takes == gives]
    return (alike or good)[0]


def _current_frame(network: Network, picture: np.ndarray, count: int) -> int:
    """Which frame of its window a network gives: the middle one, unless the result follows another twice as closely."""
    middle = count // 2
    if count == 1:
        return middle
    still = network([picture] * count).mean()
    effects = []
    for position in range(count):
        frames = [picture] * count
        frames[position] = picture + _BRIGHTENING
        effects.append(abs(network(frames).mean() - still))
    strongest = int(np.argmax(effects))
    return strongest if effects[strongest] > 2 * effects[middle] else middle


def _reach(network: Network, picture: np.ndarray, interface: Interface) -> int | None:
    """How many input pixels away a change is felt. None if that is about as far as the picture goes."""
    changed = picture.copy()
    strip = changed[..., :_CHANGED_COLUMNS]
    strip[...] = np.random.default_rng(0).random(strip.shape)
    count = interface.takes.frames
    effect = np.abs(network([changed] * count) - network([picture] * count))
    felt = np.flatnonzero(effect.max(axis=(0, 1, 2)) > _NOTICEABLE)
    columns = int(felt.max(initial=0)) // interface.scale + 1
    if columns >= picture.shape[-1] - _CHANGED_COLUMNS:
        return None
    return max(columns - _CHANGED_COLUMNS, 0)


def _margin(reach: int | None, interface: Interface) -> tuple[int, bool]:
    """A tile's margin, and whether tiles have to be blended all the same."""
    if interface.frame_size:
        side = min(interface.frame_size)
        if reach is None or 4 * (reach + 2) > side:  # exact margins would take most of its window
            return min(BLENDED_MARGIN, side // 8), True
    if reach is None:
        return BLENDED_MARGIN, True
    return reach + 1 + interface.multiple, False
