"""Upscaling from Python. `vsr_deploy` offers these names; docs/api.md describes them."""

import os
from collections.abc import Callable, Generator, Iterable, Mapping
from fractions import Fraction
from threading import Event
from typing import Any, Literal, TypedDict, Unpack, cast, get_args, get_type_hints

from vsr_deploy.errors import UsageError
from vsr_deploy.jobs import batch, spellings
from vsr_deploy.jobs.frames import FrameStream
from vsr_deploy.jobs.listener import Listener, Message, Progress
from vsr_deploy.jobs.live import AnyFrame, LiveStream
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.result import Result
from vsr_deploy.jobs.runner import upscale_video
from vsr_deploy.runtime.loader import ModelRequest
from vsr_deploy.runtime.model_names import canonical_name_or_bundle
from vsr_deploy.video.frames import require_many
from vsr_deploy.video.locations import Name

_IN_ANY_CASE = ("backend", "device", "precision", "deinterlace", "encoder_preset", "preset", "container", "audio_codec")


class FrameOptions(TypedDict, total=False):
    model: Name | None
    backend: str | None
    device: str | None
    precision: str | None
    trust_engine: bool
    steady: bool | None
    every: int | None
    strength: float
    reuse: bool | None
    sharpen: float
    grain: float
    tile: int | None
    scale: float | str | None
    size: tuple[int | None, int | None] | str | None


class UpscaleOptions(FrameOptions, total=False):
    """The options of `vsr-deploy upscale`, as `Options` lists them. Times are in seconds, and memory is in bytes."""

    # The input
    start: float | None
    duration: float | None
    deinterlace: Literal["auto", "on", "off"]
    deinterlace_rate: Literal["field", "frame"]
    fps: Fraction | float | None
    crop: tuple[int, int, int, int] | str | None
    aspect: Fraction | float | str | None

    # The output's size
    pad: bool

    # The encoder and the container
    preset: Literal["tv", "web", "archive", "edit"] | None
    container: str | None
    audio_codec: str | None
    codec: str | None
    crf: float | None
    encoder_preset: str | None
    encoder_options: Mapping[str, str | float] | None
    lossless: bool
    drop_unsupported: bool

    # How the job runs
    max_memory: int | None
    segment_seconds: float | None
    workers: int | None
    cluster: str | None
    overwrite: bool


def checked_options(given: Mapping[str, Any], allowed: type) -> Options:
    for name in given:
        if name not in allowed.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
    given = {name: _as_typed_on_the_command_line(name, value) for name, value in given.items()}
    model_request = ModelRequest(**_fields_of(ModelRequest, given))
    job_fields = _fields_of(Options, given)
    job_fields["model"] = model_request
    return Options(**job_fields)


def _as_typed_on_the_command_line(name: str, value: Any) -> Any:
    """Text is read as the command line reads it."""
    if name == "encoder_options":
        return tuple(sorted((key, str(setting)) for key, setting in dict(value or {}).items()))
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, str) and name in _IN_ANY_CASE:
        return value.lower()
    if isinstance(value, str) and name == "model":
        return canonical_name_or_bundle(value)
    if isinstance(value, str) and name in spellings.READERS:
        read, example = spellings.READERS[name]
        try:
            return read(value.strip().lower())
        except (ValueError, ArithmeticError):
            raise UsageError(f"{name}: {value!r} is not valid: give a value like {example}") from None
    return value


def _fields_of(dataclass: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """The given values that are fields of `dataclass`, each in the type that the command line would give it.

    A job's fingerprint holds the values as text, so this lets either go on with a job that the other began.
    """
    fields = {}
    for name, annotation in get_type_hints(dataclass).items():
        if name in given:
            fields[name] = _as_type(given[name], annotation)
    return fields


def _as_type(value: Any, annotation: Any) -> Any:
    types = get_args(annotation) or (annotation,)
    if value is None:
        return None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if float in types:
        return float(value)
    if Fraction in types:
        return Fraction(value).limit_denominator(1001)  # the denominator of NTSC's rates
    return value


class _Callbacks(Listener):
    def __init__(
        self,
        on_progress: Callable[[Progress], object] | None,
        on_message: Callable[[Message], object] | None,
        cancel: Event | None,
    ) -> None:
        super().__init__(cancel)
        self._on_progress = on_progress
        self._on_message = on_message

    def say(self, message: str) -> None:
        if self._on_message:
            self._on_message(Message(message))

    def warn(self, message: str) -> None:
        if self._on_message:
            self._on_message(Message(message, is_warning=True))

    def progress(self, progress: Progress) -> None:
        if self._on_progress:
            self._on_progress(progress)


def upscale(
    source: Name,
    output: Name,
    *,
    on_progress: Callable[[Progress], object] | None = None,
    on_message: Callable[[Message], object] | None = None,
    cancel: Event | None = None,
    **options: Unpack[UpscaleOptions],
) -> Result:
    """Upscale a video file, and carry over its sound, subtitles and all else.

    Setting `cancel`, from any thread, makes this raise `Cancelled`. The same call then goes on from the last whole
    segment. The callbacks run on the calling thread.
    """
    return upscale_video(
        source, output, checked_options(options, UpscaleOptions), _Callbacks(on_progress, on_message, cancel)
    )


def upscale_folder(
    source: Name,
    output: Name,
    *,
    on_progress: Callable[[Progress], object] | None = None,
    on_message: Callable[[Message], object] | None = None,
    cancel: Event | None = None,
    **options: Unpack[UpscaleOptions],
) -> batch.Summary:
    """`upscale` each video under `source` to the same place under `output`. A bad file doesn't stop the rest."""
    listener = _Callbacks(on_progress, on_message, cancel)
    return batch.upscale_folder(source, output, checked_options(options, UpscaleOptions), listener)


def upscale_frames(frames: Iterable[AnyFrame], **options: Unpack[FrameOptions]) -> Generator[AnyFrame, None, None]:
    """Lazily upscale consecutive frames: arrays of RGB [height, width, 3] or grey [height, width], or PyAV frames.

    Samples are uint8, uint16, or floats from 0 to 1. Each result is a new frame of its frame's kind. Scene cuts are
    found, and no state crosses them. The model is loaded at once, and the frames are read as results are asked for.
    """
    require_many(frames)
    return cast(Generator[AnyFrame, None, None], FrameStream(checked_options(options, FrameOptions)).run(frames))


class Stream(LiveStream):
    """Upscales frames as they are pushed, for cameras, calls and players. Frames are those of `upscale_frames`.

    With `low_latency`, it waits for no more frames than the model itself reads ahead. Without `find_cuts`, a shot
    begins only where `push` is told so.
    """

    def __init__(self, *, find_cuts: bool = True, low_latency: bool = False, **options: Unpack[FrameOptions]) -> None:
        super().__init__(checked_options(options, FrameOptions), find_cuts, low_latency)
