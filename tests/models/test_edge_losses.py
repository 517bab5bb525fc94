import pytest
import torch

from vsr_deploy.models.edge_losses import edge_losses, extremes_loss, gradients, pattern_loss, structure
from vsr_deploy.models.pixel_loss import FOR_ANIMATION, FOR_LIVE_ACTION, Planes, pixel_loss


def line(centre, width=1.0, depth=0.6):
    """An upright dark line. Its centre may differ from row to row."""
    distance = torch.arange(60.0) - torch.as_tensor(centre, dtype=torch.float32).reshape(-1, 1)
    return (0.8 - depth * torch.exp(-((distance / width) ** 2))).expand(1, 60, 60)


def test_a_firm_line_that_is_a_pixel_off_beats_a_grey_one_in_its_place():
    truth, shifted, grey = line(32), line(33), line(32, width=2.5, depth=0.24)
    assert (shifted - truth).square().mean() > (grey - truth).square().mean()
    assert edge_losses(shifted, truth).strength < edge_losses(grey, truth).strength / 2
    assert extremes_loss(shifted, truth) < extremes_loss(grey, truth) / 2


def test_raggedness_counts_only_beyond_the_truths():
    straight, wavy = line(32), line(32 + torch.sin(torch.arange(60.0)))
    assert edge_losses(wavy, straight).raggedness > 1e-3
    assert edge_losses(straight, wavy).raggedness == pytest.approx(0, abs=1e-5)


def test_the_parts_follow_the_eigenvalues_of_the_structure_tensor():
    picture = torch.rand(1, 11, 11, generator=torch.Generator().manual_seed(0)).cumsum(2)
    pixels = picture[0]
    plain = torch.stack([pixels[1:, 1:] - pixels[:-1, :-1], pixels[1:, :-1] - pixels[:-1, 1:]]).flatten(1)
    least, most = torch.linalg.eigvalsh(plain @ plain.T / 100)
    coherent, incoherent = structure(gradients(picture))
    assert coherent.norm().item() == pytest.approx((most - least).sqrt().item(), rel=1e-3)
    assert incoherent.item() == pytest.approx(least.sqrt().item(), rel=1e-3)


@pytest.mark.parametrize("period", [2, 4, 8])
def test_hatching_costs_more_than_an_error_as_large_that_does_not_repeat(period):
    torch.manual_seed(0)
    hatching = torch.randn(1, 1, 1, period, period).repeat(1, 3, 1, 64 // period, 64 // period)
    hatching -= hatching.mean()
    lost_detail = hatching.std() * torch.randn(1, 1, 1, 64, 64).expand_as(hatching)
    assert pattern_loss(hatching) > 2 * pattern_loss(lost_detail)


@pytest.mark.parametrize("weights", [*FOR_LIVE_ACTION.values(), FOR_ANIMATION])
@pytest.mark.parametrize("amplitude", [0.01, 0.03, 0.1])
def test_stripes_in_place_of_lost_lines_never_pay(weights, amplitude):
    truth = line(11) + line(25) + line(34) + line(48) - 2.4
    blurred = truth.mean().expand_as(truth)
    stripes = amplitude * torch.sin(torch.arange(60) * torch.pi / 2 + 0.4)

    def loss(luma):
        chroma = torch.zeros(1, 2, 2, 60, 60)
        return pixel_loss(*(Planes(plane.expand(1, 2, 1, 60, 60), chroma) for plane in (luma, truth)), weights)

    assert loss(blurred + stripes) > loss(blurred)
