"""The options of `upscale`, and the checks that need no look at the input."""

import math
import re
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Literal

from vsr_deploy.errors import UsageError, require_extra, unknown_name
from vsr_deploy.inference.strength import FULL_STRENGTH
from vsr_deploy.jobs.spellings import Crop, Size
from vsr_deploy.runtime.loader import ModelRequest
from vsr_deploy.video.output.audio_codecs import AUDIO_CODECS, SoundFormat, audio_codec_name, holds_sound
from vsr_deploy.video.output.formats import (
    CONTAINER_NAMES,
    CONTAINERS,
    AskedFormat,
    codec_name,
    endings_of,
    require_place_for,
)
from vsr_deploy.video.output.presets import NO_PRESET, PRESETS, Preset, PresetName

LEAST_TILE = 16  # input pixels a side
MOST_SCALE = 16
MOST_ASPECT = 20  # the widest shape, and the tallest as its inverse
# An unfinished job goes on under any value of these. Every other option is part of its fingerprint.
FREE_ON_RESUME = frozenset({"overwrite", "trust_engine", "workers", "cluster"})
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\w:.%]+\]):[0-9]{1,5}")


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Options:
    """The options of `vsr-deploy upscale`. None leaves a choice to the project. Times are in seconds."""

    # The model
    model: ModelRequest = field(default_factory=ModelRequest)
    strength: float = FULL_STRENGTH
    reuse: bool | None = None
    tile: int | None = None

    # The finish
    sharpen: float = 0.0
    grain: float = 0.0

    # The input
    start: float | None = None
    duration: float | None = None
    deinterlace: Literal["auto", "on", "off"] = "auto"
    deinterlace_rate: Literal["field", "frame"] = "field"
    fps: Fraction | None = None  # of an image sequence
    crop: Crop | None = None
    aspect: Fraction | None = None  # of the picture as shown, before `crop`

    # The output's size
    scale: float | None = None
    size: Size | None = None  # as shown
    pad: bool = False

    # The encoder and the container
    preset: PresetName | None = None
    container: str | None = None  # of the outputs in a folder
    audio_codec: str | None = None
    codec: str | None = None
    crf: float | None = None
    encoder_preset: str | None = None
    encoder_options: tuple[tuple[str, str], ...] = ()  # FFmpeg's names, and their values
    lossless: bool = False
    drop_unsupported: bool = False

    # How the job runs
    max_memory: int | None = None  # bytes
    segment_seconds: float | None = None
    workers: int | None = None  # local processes
    cluster: str | None = None  # a Dask scheduler's address
    overwrite: bool = False

    def __post_init__(self) -> None:
        self._check_model()
        self._check_input()
        self._check_framing()
        self._check_format()
        self._check_size()
        self._check_encoder()
        self._check_resources()

    @property
    def uses_dask(self) -> bool:
        return self.cluster is not None or (self.workers or 1) > 1

    @property
    def asked_codec(self) -> str | None:
        """The codec by its name in `CODECS`, if the options settle it."""
        if self.lossless:
            return "ffv1"
        if self.codec:
            return codec_name(self.codec)
        return None

    @property
    def output_preset(self) -> Preset:
        return PRESETS[self.preset] if self.preset else NO_PRESET

    @property
    def asked_format(self) -> AskedFormat:
        """A preset's container gives way to Matroska where it can't hold the codecs that were asked for."""
        preset = self.output_preset
        audio_codec = audio_codec_name(self.audio_codec) if self.audio_codec else None
        asked = AskedFormat(self.asked_codec or preset.codec, audio_codec, self.container or preset.container)
        if asked.container and not self.container and not asked.fits(CONTAINERS[f".{asked.container}"]):
            return replace(asked, container="mkv")
        return asked

    def sound_format(self, container: str) -> SoundFormat:
        sound = self.output_preset.sound
        if self.audio_codec:
            return replace(sound, codec=audio_codec_name(self.audio_codec), surround_codec=None, also_copied=())
        if not holds_sound(container, sound.codec):  # the container was the user's own choice
            return replace(sound, codec="opus", surround_codec=None, also_copied=(), rates=())
        return sound

    def check_fits(self, container: str) -> None:
        asked = self.asked_format
        if self.asked_codec:
            require_place_for(self.asked_codec, container)
        elif asked.codec:
            require_place_for(asked.codec, container, called=f"{asked.codec}, the codec of --preset {self.preset},")
        if asked.audio_codec and not holds_sound(container, asked.audio_codec):
            names = endings_of(AUDIO_CODECS[asked.audio_codec].containers)
            raise UsageError(f"{asked.audio_codec} can't be written as {container}: name the output {names}")

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise UsageError(f"{flag(name)} must be above 0")

    def _check_model(self) -> None:
        for name in "strength", "sharpen", "grain":
            if not 0 <= getattr(self, name) <= 1:
                raise UsageError(f"{flag(name)} must be from 0 to 1")
        if self.tile is not None and self.tile < LEAST_TILE:
            raise UsageError(f"--tile must be at least {LEAST_TILE}")

    def _check_input(self) -> None:
        self._require_positive("duration", "fps")
        if self.start is not None and not 0 <= self.start < math.inf:
            raise UsageError("--start must be 0 or more")
        if self.fps is not None and not Fraction(1, 1000) <= self.fps <= 1000:
            raise UsageError("--fps must be from 0.001 to 1000")
        if self.deinterlace not in ("auto", "on", "off"):
            raise UsageError("--deinterlace must be auto, on or off")
        if self.deinterlace_rate not in ("field", "frame"):
            raise UsageError("--deinterlace-rate must be field or frame")

    def _check_framing(self) -> None:
        if isinstance(self.crop, tuple):
            is_rectangle = len(self.crop) == 4 and all(isinstance(number, int) for number in self.crop)
            if not is_rectangle or min(self.crop[:2]) < 1:
                raise UsageError("--crop needs a width and a height above 0, and then the left and the top")
        elif self.crop not in (None, "auto", "none"):
            raise UsageError("--crop must be auto, none or W:H:X:Y")
        if self.aspect is not None and not Fraction(1, MOST_ASPECT) <= self.aspect <= MOST_ASPECT:
            raise UsageError(f"--aspect must be from 1:{MOST_ASPECT} to {MOST_ASPECT}:1")

    def _check_format(self) -> None:
        if self.preset is not None and self.preset not in PRESETS:
            raise unknown_name("preset", self.preset, PRESETS)
        if self.container is not None and self.container not in CONTAINER_NAMES:
            raise unknown_name("container", self.container, CONTAINER_NAMES)
        if self.container:
            self.check_fits(CONTAINERS[f".{self.container}"])

    def _check_size(self) -> None:
        if self.scale is not None and self.size is not None:
            raise UsageError("--scale and --size contradict each other: give one")
        self._require_positive("scale")
        if self.scale is not None and self.scale > MOST_SCALE:
            raise UsageError(f"--scale must be at most {MOST_SCALE}")
        has_frame = self.size is not None or (self.output_preset.screen is not None and self.scale is None)
        if self.pad and (not has_frame or (isinstance(self.size, tuple) and None in self.size)):
            raise UsageError("--pad needs a frame to fill: give --size with both sides, as 1920x1080 or 1080p")
        if isinstance(self.size, tuple):
            sides = [side for side in self.size if side is not None]
            if not sides or min(sides) < 1:
                raise UsageError("--size needs a width or a height above 0")

    def _check_encoder(self) -> None:
        tunes_a_lossy_codec = self.codec not in (None, "ffv1") or self.crf is not None or self.encoder_preset
        if self.lossless and tunes_a_lossy_codec:
            raise UsageError("--lossless writes FFV1, which takes no --codec, --crf or --encoder-preset")
        if self.crf is not None and {"b", "qp", "crf"} & dict(self.encoder_options).keys():
            raise UsageError("--crf and that --encoder-option both set the quality: give one")

    def _check_resources(self) -> None:
        self._require_positive("max_memory", "segment_seconds")
        if self.workers is not None and self.workers < 1:
            raise UsageError("--workers must be at least 1")
        if self.workers is not None and self.cluster is not None:
            raise UsageError("--workers starts local workers, and --cluster uses a cluster's: give only one of them")
        if self.cluster is not None and not _ADDRESS.fullmatch(self.cluster):
            raise UsageError(f"--cluster takes a scheduler's address, such as tcp://head:8786, not {self.cluster!r}")
        if self.uses_dask:
            require_extra("cluster", "--cluster" if self.cluster else "--workers", "dask", "distributed")
