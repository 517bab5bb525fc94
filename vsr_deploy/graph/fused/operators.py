"""Every fused operator, with its ports and the constants that their shapes depend on.

Each is defined by its PyTorch form in `models/`, or, for those of `--steady`, by its graph in `runtime/steadying/`.
The names and the order of the ports are a stored format: see `value_names.py`.

Most operators measure a large picture in cells of 4×4 pixels. Their `stride` is the number of the frame's own pixels
along a cell's side: 1 at ×4, and 2 at ×2.
"""

from vsr_deploy.graph.fused.description import Operator, Port, Ports

CELL = 4  # pixels along a side
PLANES = CELL * CELL
SURROUNDINGS_REACH = 2  # cells on each side
COLOUR_FEATURES = 16
COLOUR_DECISIONS = 5  # two slopes, two tints and a gate
LINE_PLANES = 4  # two slopes and two intercepts

# Of the compact PGMH-AF.
HEADS = 4
HEAD_CHANNELS = 8
HEAD_FRAMES = 5

# These two are exported as ONNX functions, whose attributes hold their parameters. The others are marked by name.
DEFORM_CONV = "DeformConv2d"
ADAPTIVE_FILTER = "AdaptiveFilter"

_BY_STRIDE = {"stride": (1, 2)}
_BY_COLOURS = {"colours": (1, 3)}
_BY_SCALE_AND_COLOURS = {"scale": range(1, 17), **_BY_COLOURS}
_FLOW = Port("flow", 2)


def feature_count(stride: int) -> int:
    """The channels that `align` gives."""
    return 2 * PLANES + 2 * stride**2 + 3


def _picture(name: str, channels: int = 1) -> Port:
    return Port(name, channels, CELL)


def _features(name: str, channels: int) -> Port:
    return Port(name, channels, is_channels_last=True)


# The optical flow. Its constants are in `flow.py`.


def _lucas_kanade() -> Ports:
    return Ports((Port("frame", 1), Port("other", 1)), (_FLOW,))


def _halved_flow() -> Ports:
    return Ports((Port("frame", 1, 2), Port("other", 1, 2)), (_FLOW,))


# Around the networks of `general`, `fast` and `restore`.


def _enlarge(stride: int) -> Ports:
    return Ports((Port("frame", 1, stride),), (_picture("up"),))


def _align(stride: int) -> Ports:
    inputs = Port("frame", 1, stride), _picture("up"), _FLOW, _picture("estimate"), _picture("hidden")
    return Ports(inputs, (_features("features", feature_count(stride)), _picture("corrected")))


def _carry(context: int) -> Ports:
    inputs = _picture("up"), _FLOW, Port("context", context), _picture("estimate"), _picture("hidden")
    return Ports(inputs, (_features("features", 2 * PLANES + context), _picture("moved")))


def _blend() -> Ports:
    return Ports((_picture("base"), _picture("other"), _features("decision", 2 * PLANES)), (_picture("result"),))


def _remember() -> Ports:
    return Ports((_features("memory", PLANES),), (_picture("hidden"),))


def _pair() -> Ports:
    inputs = tuple(map(_picture, ("up", "ahead", "ahead_hidden", "back", "back_hidden")))
    return Ports(inputs, (_features("features", 4 * PLANES),))


def _guard_flow(stride: int) -> Ports:
    return Ports((Port("frame", 1, stride), Port("other", 1, stride), _FLOW), (Port("guarded", 2),))


def _core_detail() -> Ports:
    return Ports((_picture("up"), _picture("estimate"), _FLOW), (_picture("result"),))


def _split_colour() -> Ports:
    return Ports((Port("rgb", 3),), (Port("luma", 1), Port("chroma", 2)))


def _weigh_motion(stride: int) -> Ports:
    inputs = Port("luma", 1, stride), Port("last_luma", 1, stride), Port("chroma", 2, stride), _FLOW
    return Ports(inputs, (Port("trusted_flow", 2), Port("context", 2 * stride**2 + 6)))


def _survey_colour(stride: int) -> Ports:
    inputs = _picture("estimate"), Port("luma", 1, stride), Port("chroma", 2, stride), _FLOW, Port("last_colour", 3)
    return Ports(inputs, (_features("features", COLOUR_FEATURES), Port("colour", 3), Port("context", 3)))


def _fit_colour() -> Ports:
    inputs = Port("colour", 3), Port("context", 3), _features("decision", COLOUR_DECISIONS)
    return Ports(inputs, (Port("cleaned", 3), Port("lines", LINE_PLANES)))


def _paint() -> Ports:
    return Ports((_picture("estimate"), Port("lines", LINE_PLANES)), (_picture("rgb", 3),))


# Around a steadied image model.


def _compare(colours: int) -> Ports:
    """Its result is the flow, the mismatch, the distrust, the motion, and an offset for each colour."""
    inputs = Port("frame", colours), Port("other", colours), _FLOW, Port("strictness", 1)
    return Ports(inputs, (Port("result", 5 + colours),))


def _damp(scale: int, colours: int) -> Ports:
    inputs = Port("picture", colours, scale), Port("frame", colours), Port("damping", 1)
    return Ports(inputs, (Port("result", colours, scale),))


def _follow(scale: int, colours: int) -> Ports:
    """Its guide is the flow, the share, and an offset for each colour."""
    inputs = Port("base", colours, scale), Port("picture", colours, scale), Port("guide", 3 + colours)
    return Ports(inputs, (Port("result", colours, scale),))


# In the papers' models.


def _guided_heads() -> Ports:
    frames = (_features(f"frame{index}", HEAD_CHANNELS) for index in range(HEAD_FRAMES))
    return Ports((*frames, Port("flows", 2 * (HEAD_FRAMES - 1))), (_features("output", HEADS * HEAD_CHANNELS),))


def _deform_conv(channels: int, outputs: int, kernel_size: int, offset_groups: int) -> Ports:
    """Its node has the weight and the bias between `offset` and `mask`, and may have no mask."""
    taps = offset_groups * kernel_size**2
    return Ports((Port("x", channels), Port("offset", 2 * taps), Port("mask", taps)), (Port("y", outputs),))


def _adaptive_filter(channels: int, kernel_size: int) -> Ports:
    return Ports((Port("x", channels), Port("filters", channels * kernel_size**2)), (Port("y", channels),))


MARKED = {
    "lucas_kanade": Operator(_lucas_kanade),
    "halved_flow": Operator(_halved_flow),
    "enlarge": Operator(_enlarge, _BY_STRIDE),
    "align": Operator(_align, _BY_STRIDE),
    "carry": Operator(_carry, {"context": range(1, 65)}),
    "blend": Operator(_blend),
    "repaint": Operator(_blend),
    "remember": Operator(_remember),
    "pair": Operator(_pair),
    "guard_flow": Operator(_guard_flow, _BY_STRIDE),
    "core_detail": Operator(_core_detail),
    "split_colour": Operator(_split_colour),
    "weigh_motion": Operator(_weigh_motion, _BY_STRIDE),
    "survey_colour": Operator(_survey_colour, _BY_STRIDE),
    "fit_colour": Operator(_fit_colour),
    "paint": Operator(_paint),
    "compare": Operator(_compare, _BY_COLOURS),
    "damp": Operator(_damp, _BY_SCALE_AND_COLOURS),
    "follow": Operator(_follow, _BY_SCALE_AND_COLOURS),
    "guided_heads": Operator(_guided_heads),
}
FUNCTIONS = {
    DEFORM_CONV: Operator(_deform_conv),
    ADAPTIVE_FILTER: Operator(_adaptive_filter),
}
OPERATORS = MARKED | FUNCTIONS
