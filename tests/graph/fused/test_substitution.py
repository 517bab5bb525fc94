"""Finding the fused operators of a graph, and replacing them."""

import onnx
import pytest
from onnx import helper

from tests.graph.fused.graphs import graph_of
from vsr_deploy.graph.fused import value_names
from vsr_deploy.graph.fused.description import Grid
from vsr_deploy.graph.fused.operators import OPERATORS
from vsr_deploy.graph.fused.substitution import Replacement, fused_nodes
from vsr_deploy.graph.stage_graph import substitute
from vsr_deploy.weights import shipped


def two_outputs():
    return graph_of("split_colour", OPERATORS["split_colour"].use(Grid(1, 2, 2)))


def as_split(node, model):
    return Replacement([helper.make_node("Split", node.input, node.output)])


def kinds(model):
    return [node.op_type for node in model.graph.node if node.op_type != "Identity"]


def test_every_mark_of_the_shipped_models_belongs_to_a_node():
    files = [file for scales in shipped().values() for folder in scales.values() for file in folder.glob("*.onnx")]
    count = 0
    for file in files:
        graph = onnx.load(file).graph
        marks = {name for node in graph.node for name in node.output if value_names.parse(name)}
        assert marks <= {name for node in fused_nodes(graph).values() for name in (*node.input, *node.output)}, file
        count += len(marks)
    assert count


def test_a_region_is_replaced_once_and_its_inside_goes():
    model = two_outputs()
    substitute(model, {"split_colour": as_split})
    assert kinds(model) == ["Split"]


@pytest.mark.parametrize("table", [{}, {"paint": as_split}, {"split_colour": lambda node, model: None}])
def test_a_region_that_no_implementation_takes_is_untouched(table):
    model = two_outputs()
    substitute(model, table)
    assert model == two_outputs()


def test_a_region_that_has_lost_a_mark_is_untouched():
    model = two_outputs()
    del model.graph.output[1]
    substitute(model, {})
    substitute(model, {"split_colour": as_split})
    assert kinds(model) == ["PlainOperators"]
