"""The names and the metadata of a single graph. They are a stored format: users' programs are written against them."""

import json
from dataclasses import dataclass

from vsr_deploy.bundle import TensorSpec
from vsr_deploy.graph.writer import FREE, Shape

FORMAT = 1
FRAME = "frame"
RESET = "reset"
OUT = "out"
WEIGHTS_KEY = "weights_sha256"


def state_name(index: int) -> str:
    return f"state_{index}"


def next_name(state: str) -> str:
    """The output that the next call takes as this input."""
    return f"next_{state}"


@dataclass(frozen=True)
class Contract:
    """What a caller has to know."""

    model: str
    scale: int
    delay: int  # `out` belongs to the frame that came this many calls ago
    size_multiple: int
    fixed_size: tuple[int, int] | None  # the width and height, of a model that takes no other
    states: dict[str, TensorSpec]
    precision: str
    weights_digest: str

    def pictures(self) -> dict[str, TensorSpec]:
        """Every input and output but the reset."""
        next_states = {next_name(name): spec for name, spec in self.states.items()}
        return {FRAME: TensorSpec(3, 1), OUT: TensorSpec(3, self.scale), **self.states, **next_states}

    def shape(self, name: str) -> Shape:
        spec = self.pictures()[name]
        if self.fixed_size is None:
            return 1, spec.channels, FREE, FREE
        width, height = self.fixed_size
        return spec.shape(height, width)

    def state_list(self) -> list[dict[str, str | float]]:
        listed: list[dict[str, str | float]] = []
        for name, spec in self.states.items():
            scale = int(spec.scale) if spec.scale % 1 == 0 else spec.scale  # so that `height * scale` is an integer
            listed.append({"name": name, "channels": spec.channels, "scale": scale})
        return listed

    def metadata(self) -> dict[str, str]:
        return {
            "format": str(FORMAT),
            "model": self.model,
            "scale": str(self.scale),
            "delay": str(self.delay),
            "size_multiple": str(self.size_multiple),
            "states": json.dumps(self.state_list()),
            "precision": self.precision,
            WEIGHTS_KEY: self.weights_digest,
        }
