"""Eager PyTorch: the reference. It runs the model's own code on the bundle's weight file."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from vsr_deploy.backends.base import Backend, Session
from vsr_deploy.bundle import WEIGHTS_FILE, Stage
from vsr_deploy.engine_record import Precision, Program
from vsr_deploy.errors import BackendError, ModelError
from vsr_deploy.models.base import run_stage
from vsr_deploy.models.checkpoint import load_weights


class TorchBackend(Backend):
    name = "torch"
    version = str(torch.__version__)

    def __init__(self, device: str | None = None) -> None:
        gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
        if device is None:
            device = gpus[0] if gpus else "cpu"
        elif device == "cuda":
            device = "cuda:0"
        if device not in ("cpu", *gpus):
            raise BackendError(f"torch has no device {device!r} here. Choose from: {', '.join(['cpu', *gpus])}")
        super().__init__(device)

    def precisions(self) -> tuple[Precision, ...]:
        return ("fp32",)

    def open(self, program: Program, height: int, width: int) -> "TorchSession":
        return TorchSession(program, height, width, torch.device(self.device))


class TorchSession(Session[Tensor]):
    def __init__(self, program: Program, height: int, width: int, device: torch.device) -> None:
        bundle = program.bundle
        super().__init__(bundle.manifest, height, width)
        if not (bundle.folder / WEIGHTS_FILE).exists():
            raise ModelError(f"{bundle.folder} has no PyTorch weights: choose another --backend")
        self.device = device
        self.functions = load_weights(bundle.file(WEIGHTS_FILE)).model.to(device).stages()
        if self.functions.keys() != set(bundle.manifest.stages):
            raise ModelError(f"{bundle.folder} has other stages than its PyTorch model: choose another --backend")

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def download(self, handle: Tensor) -> np.ndarray:
        return handle.cpu().contiguous().numpy()

    def synchronize(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def run(self, stage: Stage, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        with torch.inference_mode():
            return run_stage(self.functions[stage], *inputs)
