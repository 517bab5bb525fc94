"""Step 1 of a job, open: from the caller's names and options to a checked request and an open input."""

import dataclasses
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from vsr_deploy import trust
from vsr_deploy.errors import UsageError
from vsr_deploy.jobs.listener import Listener
from vsr_deploy.jobs.options import FREE_ON_RESUME, Options, flag
from vsr_deploy.jobs.store.job import INPUT_KEY, Fingerprint
from vsr_deploy.runtime.loader import open_bundle
from vsr_deploy.runtime.sources import try_model_file
from vsr_deploy.video.locations import STANDARD_STREAM, Destination, Name, Origin
from vsr_deploy.video.output.formats import BARE_CONTAINERS, CONTAINER_NAMES, CONTAINERS
from vsr_deploy.video.pipe import Pipe, open_pipe
from vsr_deploy.weights import shipped

_STDIN = 0  # its file descriptor
_STILL_SECONDS = 1.0  # from --start, in which the frame of a still is looked for


@dataclass(frozen=True)
class Request:
    """What the caller asked for, and who hears how it goes."""

    origin: Origin
    destination: Destination
    options: Options
    listener: Listener
    is_still: bool = False  # the output is one picture: the first from --start on

    @classmethod
    def of(cls, source: Name, output: Name, options: Options, listener: Listener) -> "Request":
        origin = Origin.of(source)
        destination = Destination.of(output, origin, options.asked_format)
        _check_container(destination, options)
        if options.uses_dask and (origin.is_pipe or destination.is_pipe):
            raise UsageError("a pipe can't be split among workers: use files, or leave out --workers and --cluster")
        try_model_file(options.model.model, options.max_memory, listener.say)
        names_one_picture = destination.container == "pictures" and not destination.numbering
        if names_one_picture and options.start is not None and options.duration is None:
            options = dataclasses.replace(options, duration=_STILL_SECONDS)
            return cls(origin, destination, options, listener, is_still=True)
        return cls(origin, destination, options, listener)

    @property
    def has_other_streams(self) -> bool:
        """Whether the input can hold sound, subtitles and the like. A pipe and a folder of pictures can't.

        Nobody expects them in a still, so there they count as absent.
        """
        return not (self.origin.is_pipe or self.origin.pictures or self.is_still)

    def fingerprint(self) -> Fingerprint:
        """What an unfinished job is known by.

        Options at their defaults are left out, so that a release with more options knows an earlier release's job.
        """
        defaults = _by_name(Options())
        fingerprint = {
            flag(name): ascii(value)
            for name, value in _by_name(self.options).items()
            if value != defaults[name] and name not in FREE_ON_RESUME
        }
        model = self.options.model.model
        if model and model not in shipped():  # known by its contents, not its name
            folder = open_bundle(model, say=self.listener.say).folder
            fingerprint["--model"] = trust.digest(sorted(file for file in folder.iterdir() if file.is_file()))
        fingerprint[INPUT_KEY] = self.origin.identity()
        return fingerprint


def _check_container(destination: Destination, options: Options) -> None:
    """The output's name settles its container. That wins over a preset's, and must agree with the other options."""
    if destination.container in BARE_CONTAINERS:
        for name in "preset", "container", "audio_codec":
            if getattr(options, name):
                endings = ", ".join(f".{name}" for name in CONTAINER_NAMES)
                raise UsageError(f"{flag(name)} is for a video file, so the output's name must end in one of {endings}")
        return
    if options.container and CONTAINERS[f".{options.container}"] != destination.container:
        raise UsageError(f"--container {options.container} and the name {destination.path} contradict each other")
    options.check_fits(destination.container)


def _by_name(options: Options) -> dict[str, Any]:
    return dataclasses.asdict(options) | dataclasses.asdict(options.model)


@contextmanager
def open_if_pipe(origin: Origin) -> Iterator[Pipe | None]:
    """A pipe can be read only once, so it stays open for the whole job. Each step opens a file for itself."""
    with ExitStack() as stack:
        if not origin.is_pipe:
            yield None
        elif str(origin.path) == STANDARD_STREAM:
            if os.isatty(_STDIN):
                raise UsageError("the input is Y4M on stdin: pipe a program into this one, or name a file")
            yield stack.enter_context(open_pipe(_STDIN, "stdin"))
        else:
            named_pipe = stack.enter_context(origin.path.open("rb", buffering=0))
            yield stack.enter_context(open_pipe(named_pipe.fileno(), str(origin.path)))
