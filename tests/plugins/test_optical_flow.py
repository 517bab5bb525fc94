"""The optical flow's plugin on awkward sizes and values. `tests/graph/fused` has it on an ordinary picture."""

import numpy as np
import pytest
import torch

from tests.graph.fused.graphs import graph_of
from tests.plugins import programs
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.graph.fused.description import Grid
from vsr_deploy.graph.fused.operators import OPERATORS
from vsr_deploy.graph.lowering import TABLE_WITH_PLUGINS
from vsr_deploy.graph.stage_graph import lowered
from vsr_deploy.models.layers.optical_flow import LucasKanade

FORMS = {"lucas_kanade": LucasKanade()._plain, "halved_flow": LucasKanade()._plain_halved}


def flow_of(program, operator, frame, other):
    model = lowered(graph_of(operator, OPERATORS[operator].use(Grid(1, 1, 1))), TABLE_WITH_PLUGINS)
    return programs.run_graph(program, model, {"frame": frame.numpy(), "other": other.numpy()})[0]


def assert_equals_pytorch(program, operator, batch, height, width):
    frame, other = panning_clip(2 * batch, 1, height, width).split(batch)
    np.testing.assert_allclose(flow_of(program, operator, frame, other), FORMS[operator](frame, other), atol=0.01)


@pytest.mark.parametrize(
    ("operator", "batch", "height", "width"),
    [("lucas_kanade", 1, 1, 1), ("lucas_kanade", 1, 16, 32), ("halved_flow", 2, 17, 33), ("halved_flow", 1, 70, 1)],
)
def test_any_size_and_batch(program, operator, batch, height, width):
    assert_equals_pytorch(program, operator, batch, height, width)


@pytest.mark.slow
def test_the_size_of_a_dvd(program):
    frame, other = panning_clip(2, 1, 480, 720).split(1)
    difference = np.abs(flow_of(program, "halved_flow", frame, other) - FORMS["halved_flow"](frame, other).numpy())
    # Where a position lies within rounding of the picture's edge, the two may take different sides of it.
    assert np.quantile(difference, 0.999) < 0.01


def test_wild_pixels_lead_outside_no_tensor(program):
    frame, other = torch.rand(2, 4, 1, 5, 7)
    frame[:3, 0, 2, 3] = torch.tensor([torch.nan, torch.inf, 1e15])
    assert np.isfinite(flow_of(program, "lucas_kanade", frame, other)[3]).all()


@pytest.mark.slow
def test_no_two_threads_race(tmp_path_factory):
    program = programs.for_the_cpu(tmp_path_factory.getbasetemp(), sanitisers=programs.THREADS)
    assert_equals_pytorch(program, "halved_flow", 2, 17, 33)
