"""`restore` as a network: its colour, its motion, its state and its training kernels."""

import pytest
import torch
from torch.nn import functional as F

from tests.models.small import lively
from vsr_deploy.exporting.parity import panning_clip
from vsr_deploy.models import registry
from vsr_deploy.models.architectures.restore import Motion
from vsr_deploy.models.layers import colour_lines, luma_chroma
from vsr_deploy.models.pixel_loss import LossWeights, Planes, pixel_loss

each_scale = pytest.mark.parametrize("scale", [4, 2])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def texture(height, width):
    octaves = [torch.rand(1, 1, height // period, width // period) for period in (12, 6, 3)]
    return sum(F.interpolate(octave, size=(height, width), mode="bicubic") for octave in octaves) / 3


def flow_between(luma, last_luma):
    flow, _ = Motion(stride=1)(luma, last_luma, torch.zeros(1, 2, *luma.shape[2:]))
    return flow[0]


def test_luma_and_chroma_are_those_of_bt601():
    primaries = torch.eye(3).reshape(3, 3, 1, 1)
    luma, chroma = luma_chroma.split(primaries)
    published = [[0.299, -0.1687, 0.5], [0.587, -0.3313, -0.4187], [0.114, 0.5, -0.0813]]
    torch.testing.assert_close(torch.cat([luma, chroma], 1).flatten(1), torch.tensor(published), atol=1e-4, rtol=0)
    joined = luma_chroma.join(luma, chroma)
    torch.testing.assert_close(joined, primaries)


def test_a_colour_line_puts_an_edge_of_chroma_on_the_edge_of_luma():
    """The edge runs through the middle of a cell, where chroma that is merely enlarged could not follow it."""
    luma = torch.full((1, 1, 8, 16), 0.2)
    luma[..., 6:] = 0.7
    slopes = torch.tensor([0.3, -0.2]).reshape(1, 2, 1, 1)
    truth = slopes * luma + 0.05
    colour = F.avg_pool2d(torch.cat([luma, truth], 1), 4)
    decision = torch.zeros(1, 2, 4, 5)
    decision[..., :2] = slopes.flatten() / colour_lines.SLOPE_GAIN
    decision[..., 4] = -20  # none of the past
    _, lines = colour_lines.fit(colour, torch.zeros(1, 3, 2, 4), decision)
    torch.testing.assert_close(colour_lines.chroma_of(luma, lines), truth)


def test_the_log_error_minds_noise_in_a_plain_area_more_than_beside_lost_detail():
    truth = Planes(torch.zeros(1, 2, 1, 16, 32), torch.zeros(1, 2, 2, 16, 32))
    weights = LossWeights(*[0] * len(LossWeights._fields))._replace(log_error=1)

    def loss(left_error, right_error):
        errors = torch.tensor([left_error, right_error]).repeat_interleave(16)
        return pixel_loss(Planes(truth.luma + errors, truth.chroma), truth, weights)

    assert loss(0.01, 0.1) - loss(0, 0.1) > 5 * (loss(0, 0.11) - loss(0, 0.1))


def test_the_flow_follows_a_pan_and_leaves_a_subtitle_where_it_is():
    scene = texture(48, 72)
    last_frame = scene[..., :64].clone()
    frame = scene[..., 2:66].clone()
    letters = (torch.rand(6, 24) < 0.5).float()
    for each in last_frame, frame:
        each[..., 34:40, 20:44] = letters
    across = flow_between(frame, last_frame)[0]
    assert across[8:20, 12:52].median() == pytest.approx(2, abs=0.1)
    assert across[35:39, 22:42].abs().max() < 0.1


def test_a_fade_is_not_taken_for_motion():
    frame = texture(48, 64)
    assert flow_between(0.85 * frame, frame).abs().median() < 0.05


def test_a_frame_depends_on_those_before_it_and_on_no_other():
    clips = torch.rand(2, 3, 3, 8, 8, requires_grad=True)
    registry.create("restore").eval()(clips)[0, 1].square().sum().backward()
    assert clips.grad.flatten(2).any(2).tolist() == [[True, True, False], [False] * 3]


@each_scale
@torch.no_grad()
def test_a_carried_state_continues_the_clip(scale):
    model = lively("restore", "restore", scale)
    low = panning_clip(4, 3, 12, 16)[None]
    high = torch.zeros(1, 2, 3, 12 * scale, 16 * scale)
    whole, _, _ = model.estimate_and_truth(low, torch.cat([high, high], 1), None)
    _, _, state = model.estimate_and_truth(low[:, :2], high, None)
    continued, _, _ = model.estimate_and_truth(low[:, 2:], high, state)
    begun_anew, _, _ = model.estimate_and_truth(low[:, 2:], high, None)
    torch.testing.assert_close(continued.luma, whole.luma[:, 2:], atol=1e-3, rtol=0)
    torch.testing.assert_close(continued.chroma, whole.chroma[:, 2:], atol=1e-3, rtol=0)
    assert not torch.allclose(begun_anew.luma, whole.luma[:, 2:], atol=1e-2)


@each_scale
def test_training_in_the_kernels_has_the_plain_gradients(scale):
    model = registry.create("restore", scale=scale)
    low = panning_clip(3, 3, 12, 16)[None]
    high = torch.rand(1, 3, 3, 12 * scale, 16 * scale)

    def gradients(in_kernels):
        loss, _ = model.train(in_kernels).loss(low, high, None, 0)
        return torch.autograd.grad(loss, [*model.parameters()])

    for native, plain in zip(gradients(True), gradients(False), strict=True):
        assert (native - plain).norm() < 0.02 * plain.norm()


@torch.no_grad()
def test_x2_starts_from_x4_as_the_same_function_of_a_flat_picture():
    at_x4 = lively("restore", "restore", 4)
    at_x2 = registry.create("restore", scale=2).eval()
    assert at_x2.start_from(at_x4)
    colour = torch.tensor([0.3, 0.5, 0.6]).reshape(1, 1, 3, 1, 1)
    expected = at_x4(colour.expand(1, 2, 3, 6, 8))
    torch.testing.assert_close(at_x2(colour.expand(1, 2, 3, 12, 16)), expected, atol=1e-3, rtol=0)
    assert not at_x2.start_from(registry.create("fast"))


@pytest.mark.parametrize("scale", [4, 2])
@pytest.mark.parametrize(("name", "preset"), [("restore", "large"), ("cartoon", "cartoon")])
def test_a_kindred_model_starts_with_the_same_picture(name, preset, scale):
    torch.manual_seed(0)
    small = registry.create("restore", "restore", scale).eval()
    kindred = registry.create(name, preset, scale).eval()
    assert kindred.start_from(small)
    clip = torch.rand(1, 3, 3, 16, 16)
    torch.testing.assert_close(kindred(clip), small(clip), atol=1e-5, rtol=0)
    assert small.start_from(kindred) == (preset != "large")
