"""The custom operators as ONNX functions of standard operators, so that any runtime can run them. Needs no torch.

A body depends on its node's attributes, so each set of attributes is an overload of its own. Channel counts are never
left to a Reshape's −1: TensorRT must know them when it builds, while height and width are still open.
"""

import onnx
import onnx.parser

from vsr_deploy.graph.fused.operators import ADAPTIVE_FILTER, DEFORM_CONV
from vsr_deploy.graph.fused.substitution import DOMAIN

VERSION = 1
OPSET = 20
_IR_WITH_OVERLOADS = 10

_SIDES = """
    batch = Shape <start = 0, end = 1> (x)
    channels = Shape <start = 1, end = 2> (x)
    height = Shape <start = 2, end = 3> (x)
    width = Shape <start = 3, end = 4> (x)
"""
_MASKING = """
    mask_shape = Concat <axis = 0> (sets, one, tap_rows, width)
    tap_mask = Reshape (mask, mask_shape)
    masked = Mul (samples, tap_mask)
"""
_TO_THE_END = 2**31 - 1  # of a Slice


def _integers(**constants: list[int]) -> str:
    return "\n".join(f"{name} = Constant <value_ints = {values}> ()" for name, values in constants.items())


def _coordinate(axis: str, side: str, shape: str, taps: list[float]) -> str:
    """From the offsets `d<axis>` to GridSample's −1..1."""
    return f"""
        {axis}_count = Squeeze ({side})
        {axis}_indices = Range (first, {axis}_count, step)
        {axis}_floats = Cast <to = 1> ({axis}_indices)
        {axis}_pixels = Reshape ({axis}_floats, {shape})
        {axis}_taps = Constant <value = float[1, {len(taps)}, 1, 1] {{{", ".join(map(str, taps))}}}> ()
        {axis}_regular = Add ({axis}_pixels, {axis}_taps)
        {axis}_offsets = Reshape (d{axis}, tap_shape)
        {axis}_moved = Add ({axis}_offsets, {axis}_regular)
        {axis}_side = Cast <to = 1> ({side})
        {axis}_unit = Div (float_two, {axis}_side)
        {axis}_scaled = Mul ({axis}_moved, {axis}_unit)
        {axis}_centred = Sub ({axis}_scaled, float_one)
        {axis}_grid = Reshape ({axis}_centred, grid_shape)
    """


def _deform_conv(masked: bool, kernel_size: int, groups: int, offset_groups: int) -> str:
    centres = [index - kernel_size // 2 + 0.5 for index in range(kernel_size)]
    if masked:
        inputs = "x, offset, weight, bias, mask"
        masking = _MASKING
        sampled = "masked"
    else:
        inputs = "x, offset, weight, bias"
        masking = ""
        sampled = "samples"
    return f"""
    {DEFORM_CONV} <kernel_size, groups, offset_groups> ({inputs}) => (y) {{
        {_SIDES}
        {_integers(zero=[0], one=[1], two=[2], taps=[kernel_size**2], offset_sets=[offset_groups])}
        {_integers(as_column=[1, 1, -1, 1], as_row=[1, 1, 1, -1], pointwise=[0, -1, 1, 1])}
        first = Constant <value_int = 0> ()
        step = Constant <value_int = 1> ()
        float_one = Constant <value_float = 1.0> ()
        float_two = Constant <value_float = 2.0> ()
        sets = Mul (batch, offset_sets)
        pairs = Mul (sets, taps)
        tap_rows = Mul (taps, height)
        pair_shape = Concat <axis = 0> (pairs, two, height, width)
        tap_shape = Concat <axis = 0> (sets, taps, height, width)
        grid_shape = Concat <axis = 0> (sets, one, tap_rows, width)
        paired = Reshape (offset, pair_shape)
        dy = Gather <axis = 1> (paired, zero)
        dx = Gather <axis = 1> (paired, one)
        {_coordinate("y", "height", "as_column", [centre for centre in centres for _ in centres])}
        {_coordinate("x", "width", "as_row", centres * kernel_size)}
        planar_grid = Concat <axis = 1> (x_grid, y_grid)
        grid = Transpose <perm = [0, 2, 3, 1]> (planar_grid)
        set_channels = Div (channels, offset_sets)
        set_shape = Concat <axis = 0> (sets, set_channels, height, width)
        grouped = Reshape (x, set_shape)
        samples = GridSample <mode = "linear", padding_mode = "zeros", align_corners = 0> (grouped, grid)
        {masking}
        tap_channels = Mul (channels, taps)
        column_shape = Concat <axis = 0> (batch, tap_channels, height, width)
        columns = Reshape ({sampled}, column_shape)
        mixing = Reshape (weight, pointwise)
        y = Conv <group = {groups}, kernel_shape = [1, 1]> (columns, mixing, bias)
    }}"""


def _adaptive_filter(kernel_size: int) -> str:
    def shifted(tap: int) -> str:
        corner = divmod(tap, kernel_size)
        ends = [start + 1 - kernel_size or _TO_THE_END for start in corner]
        bounds = _integers(**{f"start{tap}": list(corner), f"end{tap}": ends})
        return f"{bounds}\n shifted{tap} = Slice (padded, start{tap}, end{tap}, sides)\n"

    taps = range(kernel_size**2)
    reach = kernel_size // 2
    return f"""
    {ADAPTIVE_FILTER} <kernel_size> (x, filters) => (y) {{
        {_SIDES}
        {_integers(one=[1], taps=[len(taps)], sides=[2, 3], border=[0, 0, reach, reach] * 2)}
        planes = Mul (batch, channels)
        plane_shape = Concat <axis = 0> (planes, one, height, width)
        tap_shape = Concat <axis = 0> (planes, taps, height, width)
        apart = Reshape (x, plane_shape)
        padded = Pad <mode = "edge"> (apart, border)
        {"".join(map(shifted, taps))}
        neighbours = Concat <axis = 1> ({", ".join(f"shifted{tap}" for tap in taps)})
        weights = Reshape (filters, tap_shape)
        products = Mul (neighbours, weights)
        sums = ReduceSum (products, one)
        shape = Shape (x)
        y = Reshape (sums, shape)
    }}"""


def _function(node: onnx.NodeProto) -> onnx.FunctionProto:
    attributes = {attribute.name: attribute.i for attribute in node.attribute}
    masked = len(node.input) == 5
    text = _deform_conv(masked, **attributes) if node.op_type == DEFORM_CONV else _adaptive_filter(**attributes)
    function = onnx.parser.parse_function(f'<domain: "{DOMAIN}", opset_import: ["": {OPSET}]>{text}')
    traits = [f"{name}{value}" for name, value in sorted(attributes.items())]
    if masked:
        traits.append("mask")
    function.overload = "_".join(traits)
    return function


def attach_bodies(model: onnx.ModelProto) -> None:
    """Give each custom node of a graph its body."""
    functions = {}
    for node in model.graph.node:
        if node.domain == DOMAIN:
            function = _function(node)
            node.overload = function.overload
            functions[node.op_type, node.overload] = function
    if functions:
        model.functions.extend(functions.values())
        model.ir_version = max(model.ir_version, _IR_WITH_OVERLOADS)
        if all(opset.domain != DOMAIN for opset in model.opset_import):
            model.opset_import.add(domain=DOMAIN, version=VERSION)
