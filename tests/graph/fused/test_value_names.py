"""The stored names of the values around a kernel."""

import pytest

from vsr_deploy.graph.fused import value_names


def test_a_name_is_spelled_as_in_format_1_and_read_back():
    name = value_names.value_name(12, value_names.port_name("guided_heads", "out", 1))
    assert name == "fused.12.guided_heads.out1"
    assert value_names.parse(name) == ("12", "guided_heads", "out")


@pytest.mark.parametrize("name", ["frame.at+0", "fused.0.align", "fused.0.align.in0.half", "fused2.0.align.in0"])
def test_other_values_and_other_formats_are_not_marks(name):
    assert value_names.parse(name) is None
