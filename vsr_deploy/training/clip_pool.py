"""The newest training clips, kept on the device that learns from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

ENDLESS = 2**31  # the budget ends a run, long before this many clips or rounds

ClipPair = tuple[Tensor, Tensor]  # low and high resolution, 8-bit [time, height, width, planes]
MakeClip = Callable[[int], tuple[np.ndarray, np.ndarray]]  # from a clip's number, on which alone it depends


def as_tensors(pair: tuple[np.ndarray, np.ndarray]) -> ClipPair:
    low, high = pair
    return torch.from_numpy(low.copy()), torch.from_numpy(high.copy())


@dataclass(frozen=True)
class _Clips(Dataset[ClipPair]):
    make: MakeClip

    def __getitem__(self, number: int) -> ClipPair:
        return as_tensors(self.make(number))


class ClipPool:
    """Each clip is made once. With `workers`, that many processes make them ahead of time, in order.

    The clips don't depend on the number of workers, and a resumed run makes the same pool again.
    """

    def __init__(self, make: MakeClip, device: torch.device, workers: int) -> None:
        self._source = _Clips(make)
        self._device = device
        self._workers = workers
        self._clips: dict[int, ClipPair] = {}
        self._oldest = 0
        self._arriving: Iterator[tuple[int, ClipPair]] | None = None

    def forget_before(self, oldest: int) -> None:
        self._oldest = oldest
        self._clips = {number: pair for number, pair in self._clips.items() if number >= oldest}

    def __getitem__(self, number: int) -> ClipPair:
        while number not in self._clips:
            arrived, (low, high) = self._next_from_workers() if self._workers else (number, self._source[number])
            self._clips[arrived] = low.to(self._device, non_blocking=True), high.to(self._device, non_blocking=True)
        return self._clips[number]

    def _next_from_workers(self) -> tuple[int, ClipPair]:
        if self._arriving is None:
            loader = DataLoader(
                self._source,
                batch_size=None,
                sampler=range(self._oldest, ENDLESS),
                num_workers=self._workers,
                pin_memory=self._device.type == "cuda",  # so that the copy to the GPU doesn't stop the host
            )
            self._arriving = enumerate(loader, self._oldest)
        return next(self._arriving)
