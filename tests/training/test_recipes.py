"""Training the published models."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.models.small import DEPLOYED, PUBLISHED, lively
from tests.support import cli_json
from tests.training.tiny import SMALL_RUN, TINY, changed_parts, stored
from vsr_deploy.bundle import Provenance
from vsr_deploy.models import registry
from vsr_deploy.models.architectures.ervsnet import Ervsnet
from vsr_deploy.models.checkpoint import NamedModel, save_weights
from vsr_deploy.training import loop
from vsr_deploy.training.distributed import ProcessGroup
from vsr_deploy.training.learner import Learner
from vsr_deploy.training.run import Position

pytestmark = pytest.mark.usefixtures("tiny_run")


def learner_for(name, pretrained=(), precision="fp32"):
    model = lively(name)
    return Learner(model, model.recipe("paper"), ProcessGroup(torch.device("cpu")), precision, set(pretrained))


def take_step(learner, progress, frames=2):
    pair = tuple(torch.randint(256, (1, frames, 3, side, side)) for side in (4, 16))
    learner.step(pair, None, Position(), progress)


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize(("preset", "scale", "precision"), [("compact", 4, "bf16"), ("paper", 2, "fp32")])
def test_each_model_trains(name, preset, scale, precision, monkeypatch):
    recipe = Ervsnet.recipe  # SPyNet would take long over its 15 frames
    monkeypatch.setattr(Ervsnet, "recipe", lambda *arguments: replace(recipe(*arguments), frames=2))
    options = "--preset", preset, "--scale", scale, "--precision", precision, "--steps", 2, "--output", "run"
    assert cli_json("train", "--model", name, *TINY, *options)["precision"] == precision
    torch.manual_seed(0)
    fresh = registry.create(name, preset, scale)
    assert changed_parts(fresh, stored("run").model) == {key.split(".")[0] for key in fresh.state_dict()} - {"unused"}


@pytest.mark.parametrize("name", DEPLOYED)
def test_a_deployed_model_trains_by_its_own_recipe(name, monkeypatch):
    model_class = registry.entry(name).model_class()
    recipe = model_class.recipe
    monkeypatch.setattr(model_class, "recipe", lambda *arguments: replace(recipe(*arguments), frames=2))
    cli_json("train", "--model", name, *TINY, "--steps", 1, "--output", "run")
    torch.manual_seed(0)
    fresh = registry.create(name)
    assert changed_parts(fresh, stored("run").model) == {key.split(".")[0] for key in fresh.state_dict()}


def test_stans_run_is_200_epochs_of_1000_steps():
    assert lively("stan").recipe("paper").steps == 200_000


def test_basicvsr_has_its_authors_betas():
    assert {group["betas"] for group in learner_for("basicvsr").optimizers[0].param_groups} == {(0.9, 0.99)}


def test_fp16_scales_the_loss_and_learns():
    learner = learner_for("stan", precision="fp16")
    for _ in range(8):
        take_step(learner, 0)
    assert learner.scaler.get_scale() > 1
    assert "head" in changed_parts(lively("stan"), learner.model)
    assert all(weight.isfinite().all() for weight in learner.model.parameters())


@pytest.mark.parametrize(
    ("name", "pretrained", "progress", "frozen"),
    [
        ("ervsnet", ["flow"], 0.1, {"flow", "back"}),
        ("ervsnet", ["flow"], 0.99, {"flow"}),
        ("ervsnet", [], 0.2, set()),
        ("basicvsr", ["flow"], 0.01, {"flow"}),
        ("basicvsr", ["flow"], 0.02, set()),
        ("multiboot", [], 0.4, {"second"}),
        ("multiboot", [], 0.6, {"first"}),
    ],
)
def test_what_is_frozen_when(name, pretrained, progress, frozen):
    learner = learner_for(name, pretrained)
    before = lively(name)
    take_step(learner, progress, frames=9 if name == "multiboot" else 2)
    assert {key.split(".")[0] for key in before.state_dict()} - changed_parts(before, learner.model) == frozen


@pytest.mark.parametrize(
    ("name", "progress", "rates"),
    [
        ("pgmh", 0.9, [2e-4]),
        ("stan", 59 / 200, [1e-4]),
        ("stan", 61 / 200, [5e-5]),
        ("stan", 91 / 200, [2.5e-5]),
        ("ervsnet", 0.5, [1.25e-5, 5e-5, 1e-4]),
        ("multiboot", 0, [1e-5]),
        ("multiboot", 0.2, [5e-5]),
        ("multiboot", 0.49, [1e-6]),
        ("multiboot", 0.5, [1e-5]),
    ],
)
def test_the_papers_rates(name, progress, rates):
    learner = learner_for(name)
    take_step(learner, progress, frames=9 if name == "multiboot" else 1)
    assert [group["lr"] for group in learner.optimizers[0].param_groups] == pytest.approx(rates)


@pytest.mark.parametrize(("name", "factor"), [("pgmh", 0.1), ("stan", 1)])
def test_only_pgmh_lowers_its_rate_on_a_plateau(name, factor):
    learner = learner_for(name)
    position = Position()
    for psnr in 30, 31, 30.5, 31.5:
        learner.note_validation(psnr, position)
    assert position.rate_factor == factor


def test_multiboot_starts_its_second_stage_once_and_never_over_trained_weights(monkeypatch):
    def stop_in_the_second_phase(status):
        if status.steps == 4:
            raise KeyboardInterrupt

    def distance(first, second):
        return float((first.closing.weight - second.closing.weight).abs().max().detach())

    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    options = {"model": "multiboot", "preset": "paper", "steps": 4, **SMALL_RUN}
    loop.train(output=Path("whole"), **options)
    with pytest.raises(KeyboardInterrupt):
        loop.train(output=Path("stopped"), report=stop_in_the_second_phase, **options)
    loop.train(output=Path("stopped"), **options)
    whole = stored("whole").model
    assert not changed_parts(whole, stored("stopped").model)
    assert 0 < distance(whole.first, whole.second) < 1e-3

    save_weights(NamedModel("multiboot", "paper", lively("multiboot"), Provenance(True, "test")), Path("start"))
    loop.train(output=Path("tuned"), weights=Path("start"), **options)
    assert distance(stored("tuned").model.second, lively("multiboot").second) < 1e-3


def test_flow_weights_are_loaded_kept_and_recorded():
    source = lively("basicvsr")
    save_weights(NamedModel("basicvsr", "paper", source, Provenance(True, "test")), Path("flow"))
    loop.train("ervsnet", output=Path("run"), preset="paper", flow_weights=Path("flow"), steps=1, **SMALL_RUN)
    assert not changed_parts(source.flow, stored("run").model.flow)
    assert "--flow-weights flow --batch 1 --patch 8" in stored("run").provenance.commands[0]
