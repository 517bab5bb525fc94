"""The processes of a run under `torchrun`. Each trains on its share of a batch, and all take the same step.

The gradients are averaged here and not by DistributedDataParallel, which needs the loss to come through `forward` and
the same parameters to be trained throughout.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, distributed

from vsr_deploy.errors import UsageError, VsrError, one_line


@dataclass(frozen=True)
class ProcessGroup:
    device: torch.device
    rank: int = 0
    count: int = 1
    first_on_machine: bool = True

    def average(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its mean over the processes."""
        if self.count == 1:
            return
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        with _exchanging():
            distributed.all_reduce(flat)
        totals = flat.split([tensor.numel() for tensor in tensors])
        for tensor, total in zip(tensors, totals, strict=True):
            tensor.copy_(total.view_as(tensor) / self.count)

    def largest(self, value: float) -> float:
        """One figure for all, so that all decide alike. It goes between the hosts, and doesn't wait for a GPU."""
        if self.count == 1:
            return value
        shared = torch.tensor(value, dtype=torch.float64)
        with _exchanging():
            distributed.all_reduce(shared, distributed.ReduceOp.MAX)
        return float(shared)

    def agree(self, value: float) -> bool:
        largest = self.largest(value)
        smallest = -self.largest(-value)
        return largest == smallest


@contextmanager
def _exchanging() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise VsrError(f"can't reach the run's other processes ({one_line(error)}): start them all again") from None


@contextmanager
def join_process_group() -> Iterator[ProcessGroup]:
    count = int(os.environ.get("WORLD_SIZE", 1))
    local_rank = int(os.environ.get("LOCAL_RANK", 0)) if count > 1 else 0
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if gpus and local_rank >= gpus:
        raise UsageError(f"this machine has {gpus} GPUs: give torchrun --nproc-per-node {gpus}")
    device = torch.device("cuda", local_rank) if gpus else torch.device("cpu")
    if count == 1:
        yield ProcessGroup(device)
        return
    if gpus:
        torch.cuda.set_device(device)
    with _exchanging():
        distributed.init_process_group("cpu:gloo,cuda:nccl" if gpus and distributed.is_nccl_available() else "gloo")
    try:
        yield ProcessGroup(device, distributed.get_rank(), count, local_rank == 0)
    finally:
        distributed.destroy_process_group()
