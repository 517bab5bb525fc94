import pytest
import torch

from vsr_deploy.models.edge_losses import extremes_loss, structure, structure_losses


def line(centre, width=1.0, depth=0.6):
    """An upright dark line. Its centre may differ from row to row."""
    distance = torch.arange(60.0) - torch.as_tensor(centre, dtype=torch.float32).reshape(-1, 1)
    return (0.8 - depth * torch.exp(-((distance / width) ** 2))).expand(1, 60, 60)


def test_a_firm_line_that_is_a_pixel_off_beats_a_grey_one_in_its_place():
    truth, shifted, grey = line(32), line(33), line(32, width=2.5, depth=0.24)
    assert (shifted - truth).square().mean() > (grey - truth).square().mean()
    assert structure_losses(shifted, truth)[0] < structure_losses(grey, truth)[0] / 2
    assert extremes_loss(shifted, truth) < extremes_loss(grey, truth) / 2


def test_raggedness_counts_only_beyond_the_truths():
    straight, wavy = line(32), line(32 + torch.sin(torch.arange(60.0)))
    assert structure_losses(wavy, straight)[1] > 1e-3
    assert structure_losses(straight, wavy)[1] == pytest.approx(0, abs=1e-5)


def test_the_parts_follow_the_eigenvalues_of_the_structure_tensor():
    picture = torch.rand(1, 11, 11, generator=torch.Generator().manual_seed(0)).cumsum(2)
    pixels = picture[0]
    gradients = torch.stack([pixels[1:, 1:] - pixels[:-1, :-1], pixels[1:, :-1] - pixels[:-1, 1:]]).flatten(1)
    least, most = torch.linalg.eigvalsh(gradients @ gradients.T / 100)
    coherent, incoherent = structure(picture)
    assert coherent.norm().item() == pytest.approx((most - least).sqrt().item(), rel=1e-3)
    assert incoherent.item() == pytest.approx(least.sqrt().item(), rel=1e-3)
