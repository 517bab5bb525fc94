"""The `fused.*` value names of exported graphs. They are a stored format: bundles outlive the release that wrote them.

Export names the values that enter and leave a part of a graph that a C kernel can stand in for:

    fused.<number>.<kernel>.in<i>       the kernel's input i, from 0 to 9
    fused.<number>.<kernel>.out<i>      its output i

`number` tells one use of a kernel from the next within a stage. The graph is whole without the kernels, so a runtime
that knows nothing of these names runs it as it is.

The prefix carries the version: `fused` is format 1. A new kernel needs no new format, since a release runs the plain
operators in place of a kernel that it lacks. To change the spelling, or what an existing kernel takes, gives or
computes, raise `FORMAT` and give it a new prefix. Older releases then see no marks, and are slower but still right.
"""

import re
from typing import Literal, NamedTuple

FORMAT = 1
_PREFIXES = {1: "fused"}  # by format
_PATTERN = re.compile(rf"{_PREFIXES[FORMAT]}\.(\d+)\.(\w+)\.(in|out)\d", re.ASCII)


class Mark(NamedTuple):
    """What a value's name says of it. Sorted by name, the values of one side are in the kernel's order."""

    number: str
    kernel: str
    side: str  # "in" or "out"


def port_name(kernel: str, side: Literal["in", "out"], index: int) -> str:
    """One input or output of a kernel, such as `align.in0`."""
    return f"{kernel}.{side}{index}"


def value_name(number: int, port: str) -> str:
    """The name of the value at `port`, in one use of its kernel."""
    return f"{_PREFIXES[FORMAT]}.{number}.{port}"


def parse(name: str) -> Mark | None:
    """None for an ordinary value, and for a mark of another format."""
    match = _PATTERN.fullmatch(name)
    if match is None:
        return None
    return Mark(*match.groups())
