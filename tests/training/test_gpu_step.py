"""What lets `train` keep a GPU busy, checked without one: the pool of clips, and a step that can be replayed."""

import os
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from vsr_deploy.errors import VsrError
from vsr_deploy.models.architectures.restore import Config, Restore
from vsr_deploy.models.layers import fast_convolution, fused
from vsr_deploy.training import cuda_graph, learner
from vsr_deploy.training.batches import VariedRounds
from vsr_deploy.training.clip_pool import ClipPool
from vsr_deploy.training.discriminator import Discriminator
from vsr_deploy.training.distributed import ProcessGroup
from vsr_deploy.training.learner import Learner
from vsr_deploy.training.restoring_loss import RestoringLoss
from vsr_deploy.training.run import Position
from vsr_deploy.training.sources import Excerpt

CPU = torch.device("cpu")


def logged_clip(number):
    with Path("made").open("a") as log:
        log.write(f"{number} {os.getpid()}\n")
    return np.full((1, 1, 1, 1), number, np.uint8), np.zeros((1, 1, 1, 1), np.uint8)


def test_workers_share_one_pool_and_make_each_clip_once():
    pool = ClipPool(logged_clip, CPU, workers=2)
    pool.forget_before(3)
    assert [int(pool[number][0]) for number in (9, 3, 9, 12, 5)] == [9, 3, 9, 12, 5]
    numbers, makers = zip(*(line.split() for line in Path("made").read_text().splitlines()), strict=True)
    assert len(set(numbers)) == len(numbers)
    assert min(map(int, numbers)) == 3
    assert len(set(makers) - {str(os.getpid())}) == 2


def test_batches_do_not_depend_on_the_number_of_workers():
    footage = Excerpt(np.random.default_rng(0).integers(256, size=(8, 40, 40, 1), dtype=np.uint8))
    recipe = replace(Restore(Config(), 4).recipe("restore"), batch=2, patch=4, carried_steps=2, degradation="bi")
    alone, helped = (VariedRounds([footage], recipe, 4, seed=0, workers=workers)[1] for workers in (0, 2))
    torch.testing.assert_close(alone, helped, atol=0, rtol=0)


class RecordedGraph(TorchDispatchMode):
    """Behaves as a CUDA graph does. A capture changes nothing, and may not read a value back. A replay runs the same
    operators on the same memory, with every Python number as it was."""

    def __init__(self):
        super().__init__()
        self.calls = []
        self.overwritten = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        assert torch.Tag.data_dependent_output not in operator.tags, f"{operator} waits for the device"
        assert torch.Tag.dynamic_output_shape not in operator.tags, f"{operator} waits for the device"
        assert "lift_fresh" not in str(operator), "a tensor is copied from the host"
        for place, argument in enumerate(operator._schema.arguments):
            value = args[place] if place < len(args) else (kwargs or {}).get(argument.name)
            if argument.alias_info and argument.alias_info.is_write and not is_reshaping(operator):
                self.overwritten += [(tensor.detach(), tensor.clone()) for tensor in tensors_in(value)]
        result = operator(*args, **kwargs or {})
        is_view = not operator._schema.is_mutable and any(output.alias_info for output in operator._schema.returns)
        if tensors_in((args, result)) and not is_view and not is_reshaping(operator):
            self.calls.append((operator, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def undo(self):
        for tensor, before in reversed(self.overwritten):
            tensor.copy_(before)

    @torch.no_grad()
    def replay(self):
        for operator, args, kwargs, recorded in self.calls:
            result = operator(*args, **kwargs)
            for old, new in zip(tensors_in(recorded), tensors_in(result), strict=True):
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)


def is_reshaping(operator):
    return torch.Tag.inplace_view in operator.tags


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    @contextmanager
    def capture(graph, **options):
        with graph:
            yield
        graph.undo()

    for module in fused, fast_convolution:
        monkeypatch.setattr(module, "library", lambda: None)
    doubles = {"CUDAGraph": RecordedGraph, "graph": capture, "Stream": Mock, "stream": nullcontext}
    for name, double in (doubles | {"current_stream": Mock(), "synchronize": Mock()}).items():
        monkeypatch.setattr(torch.cuda, name, double)
    monkeypatch.setattr(learner, "replays_steps", lambda *arguments: True)


def tiny_learner(restoring_loss=None):
    model = Restore(Config(4, 4, 1, 4, 1), 4)
    return Learner(model, model.recipe("restore"), ProcessGroup(CPU), "fp32", set(), restoring_loss)


def random_pair():
    return tuple(torch.randint(256, (1, 2, 3, side, side), dtype=torch.uint8) for side in (8, 32))


def test_replayed_steps_learn_what_plain_steps_do(as_on_a_gpu, resnet_file, monkeypatch):
    def trained(warm_up_calls):
        monkeypatch.setattr(cuda_graph, "WARM_UP_CALLS", warm_up_calls)
        torch.manual_seed(0)
        loss = RestoringLoss(is_perceptual=True, adversarial_weight=1)
        loss.discriminator = Discriminator(width=2)
        pupil = tiny_learner(loss)
        states = {}
        for step, lane in enumerate([0, 0, 1, 2, 0, 1, 2, 0]):
            states[lane] = pupil.step(random_pair(), states.get(lane), Position(step=40 + 3 * step), step / 10)
        return [network.state_dict() for network in pupil.networks.values()], states

    torch.testing.assert_close(trained(warm_up_calls=1), trained(warm_up_calls=100), atol=1e-5, rtol=0)


def test_a_loss_that_was_not_finite_is_reported_later():
    pupil = tiny_learner()
    state = pupil.step(random_pair(), None, Position(), 0)
    pupil.require_finite(Position())
    weights = {name: tensor.clone() for name, tensor in pupil.model.state_dict().items()}
    pupil.step(random_pair(), state, Position(), 0)
    pupil.model.step.decide.bias.data.fill_(torch.nan)
    pupil.model.eval()  # the kernels would clamp it away
    pupil.step(random_pair(), None, Position(), 0)
    pupil.model.load_state_dict(weights)
    pupil.step(random_pair(), None, Position(), 0)
    with pytest.raises(VsrError, match="not finite"):
        pupil.require_finite(Position())
