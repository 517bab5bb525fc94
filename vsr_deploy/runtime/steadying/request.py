"""What `--steady` and `--every` ask of a model."""

from dataclasses import dataclass

from vsr_deploy.bundle import IMAGE_PRESET, Manifest
from vsr_deploy.errors import UsageError

MOST_EVERY = 8  # frames. Motion over more is beyond the flow's reach, and the network would run anyway.


@dataclass(frozen=True)
class Steadying:
    """`--steady` and `--every` as they were given. None leaves the model as it is."""

    steady: bool | None = None
    every: int | None = None

    def __post_init__(self) -> None:
        if self.every is not None and not (isinstance(self.every, int) and 1 <= self.every <= MOST_EVERY):
            raise UsageError(f"--every must be a whole number from 1 to {MOST_EVERY}")

    def changes(self, manifest: Manifest) -> bool:
        """Whether stages have to be added. A model that can't be given what is asked is refused."""
        if self.steady in (None, manifest.steady) and self.every in (None, manifest.every):
            return False
        if manifest.preset != IMAGE_PRESET:
            raise self.refusal(manifest.name)
        if len(manifest.stages) > 1:
            raise UsageError(
                f"{manifest.name} was exported with {describe_flags(manifest) or 'other stages'}, which can't be "
                "changed: name the model that it was made from"
            )
        return True

    @property
    def adds_stages(self) -> bool:
        return bool(self.steady) or self.every not in (None, 1)

    def refusal(self, video_model: str) -> UsageError:
        flag = "--steady" if self.steady else "--every"
        return UsageError(
            f"{flag} is for single-image models, such as an .onnx or .pth file, and {video_model} is a video model: "
            "leave it out, or name another --model"
        )


def describe_flags(manifest: Manifest) -> str:
    flags = []
    if manifest.steady:
        flags.append("--steady")
    if manifest.every > 1:
        flags.append(f"--every {manifest.every}")
    return " ".join(flags)
