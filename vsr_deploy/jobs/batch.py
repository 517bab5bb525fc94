"""A folder of videos or of separate pictures, where one bad file doesn't stop the rest."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from vsr_deploy.errors import Cancelled, ClusterError, InputError, OutputError, UsageError, VsrError
from vsr_deploy.jobs.listener import Listener
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.result import Result
from vsr_deploy.jobs.runner import upscale_video
from vsr_deploy.runtime.loader import load
from vsr_deploy.runtime.sources import try_model_file
from vsr_deploy.video.analysis.tags import main_video
from vsr_deploy.video.folders import Listing, is_folder_of_separate_pictures, is_folder_of_videos, list_folder
from vsr_deploy.video.input.container import open_input
from vsr_deploy.video.input.dvd import title_parts
from vsr_deploy.video.locations import STANDARD_STREAM, WORK_SUFFIX, Name, names_a_folder
from vsr_deploy.video.output.formats import BARE_CONTAINERS, CONTAINERS, AskedFormat
from vsr_deploy.video.output.streams.stream_map import refused_streams

_MOST_NAMED = 30  # of the files that aren't videos; the summary has them all


@dataclass(frozen=True)
class Failure:
    input: Path
    error: str


@dataclass
class Summary:
    done: list[Result] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)  # their outputs were there already
    failed: list[Failure] = field(default_factory=list)
    ignored: list[Path] = field(default_factory=list)  # what else the folder holds


def holds_videos(source: Name) -> bool:
    return source != STANDARD_STREAM and Path(source).is_dir() and is_folder_of_videos(Path(source))


def is_folder_run(source: Name, output: Name, wants_video: bool) -> bool:
    """Whether each file in `source` gets an output of its own. `wants_video` is for options that only a video has."""
    if holds_videos(source):
        return True
    if source == STANDARD_STREAM or not Path(source).is_dir():
        return False
    is_begun_as_a_sequence = any(Path(output).glob(f"%06d.*{WORK_SUFFIX}"))
    if wants_video or not names_a_folder(output, of_pictures=True) or is_begun_as_a_sequence:
        return False
    return is_folder_of_separate_pictures(Path(source))


def _passed_over(paths: list[Path], folder: Path) -> str:
    names = [str(path.relative_to(folder)) for path in paths[:_MOST_NAMED]]
    if len(paths) > _MOST_NAMED:
        names.append(f"and {len(paths) - _MOST_NAMED} more, which --json lists")
    return f"skipping non-video files, and folders that are links or can't be read: {', '.join(names)}"


def upscale_folder(
    source: Name, output: Name, options: Options | None = None, listener: Listener | None = None
) -> Summary:
    """Upscale the videos at any depth of `source` to the same places under `output`. Run again, it does the rest."""
    options = options or Options()
    listener = listener or Listener()
    input_folder = Path(source)
    output_folder = Path(output)
    _check_folders(input_folder, output)
    listing = list_folder(input_folder, skip=output_folder.resolve())
    if not (listing.videos or listing.stills):
        raise InputError(f"{input_folder} holds no videos")
    outputs = _output_paths(listing, input_folder, output_folder, options.asked_format)
    if not options.overwrite:
        outputs = _with_titles_begun_by_parts(outputs, options.asked_format)
    real_inputs = {os.path.realpath(video) for video in outputs}
    # A bad model fails here, and only once. Each video announces its own, which may be another.
    try_model_file(options.model.model, options.max_memory, listener.say)
    for note in load(options.model, options.scale, say=listener.say).notes:
        listener.say(note)
    if listing.ignored:
        listener.warn(_passed_over(listing.ignored, input_folder))

    summary = Summary(ignored=listing.ignored)
    if not options.drop_unsupported:
        _warn_of_refused_streams({video: outputs[video] for video in listing.videos}, options, listener)
    for number, (video, path) in enumerate(outputs.items(), 1):
        listener.say(f"[{number}/{len(outputs)}] {video} to {path}")
        if path.exists() and not options.overwrite:
            listener.say(f"{path} exists, so it is skipped (--overwrite replaces it)")
            summary.skipped.append(video)
            continue
        try:
            if os.path.realpath(path) in real_inputs:
                raise OutputError(f"{path} is one of the inputs: choose another folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            summary.done.append(upscale_video(video, path, options, listener))
        except (Cancelled, ClusterError):
            raise  # these would stop every other video too
        except (VsrError, OSError, MemoryError) as error:
            failure = Failure(video, str(error) or "out of memory")
            summary.failed.append(failure)
            listener.warn(f"{video} failed: {failure.error}")
    return summary


def _warn_of_refused_streams(outputs: dict[Path, Path], options: Options, listener: Listener) -> None:
    """A video fails in its turn, which may be hours away. So the user hears of it now, and can change the command."""
    for video, path in outputs.items():
        listener.check()
        container = CONTAINERS[path.suffix.lower()]
        is_skipped = path.exists() and not options.overwrite
        if is_skipped or container in BARE_CONTAINERS or not video.is_file():  # a pipe can be read only once
            continue
        # A file that can't be read fails in its turn too, but no option would help it.
        with suppress(InputError), open_input(video, "thorough") as opened:
            upscaled = main_video(opened, video).index
            if labels := refused_streams(opened, upscaled, container, options.sound_format(container)):
                listener.warn(
                    f"{video} will fail, as {container} can't hold {' or '.join(labels)}: "
                    "--drop-unsupported leaves such streams out"
                )


def _check_folders(input_folder: Path, output: Name) -> None:
    if not input_folder.is_dir():
        raise InputError(f"{input_folder}: no such folder")
    path = Path(output)
    names_a_file = not path.is_dir() and (path.exists() or path.suffix.lower() in CONTAINERS)
    if output == STANDARD_STREAM or names_a_file:
        raise UsageError(f"{input_folder} is a folder of videos, so the output must be a folder too")
    if path.exists() and path.samefile(input_folder):
        raise OutputError(f"{path} is the input itself: choose another folder")


def _with_titles_begun_by_parts(outputs: dict[Path, Path], asked: AskedFormat) -> dict[Path, Path]:
    """Release 0.1.0 gave each file of a DVD's title an output of its own. A title that was begun so is finished so."""
    completed = {}
    for video, path in outputs.items():
        completed[video] = path
        later = {part: path.with_name(asked.output_name(part.name)) for part in title_parts(video)[1:]}
        is_begun = any(own.exists() or own.with_name(own.name + WORK_SUFFIX).exists() for own in later.values())
        if is_begun and path.exists():
            completed |= later
    return completed


def _output_paths(listing: Listing, input_folder: Path, output_folder: Path, asked: AskedFormat) -> dict[Path, Path]:
    """Each file's output. Where a.avi and a.mpg would both become a.mkv, they become a.avi.mkv and a.mpg.mkv."""
    outputs = {}
    for video in listing.videos:
        place = output_folder / video.relative_to(input_folder)
        outputs[video] = place.with_name(asked.output_name(video.name))
    for still in listing.stills:
        outputs[still] = (output_folder / still.relative_to(input_folder)).with_suffix(asked.picture_suffix)
    uses = Counter(str(path).casefold() for path in outputs.values())  # many file systems ignore case
    for video, path in outputs.items():
        if uses[str(path).casefold()] > 1 and path.name != video.name:
            outputs[video] = path.with_name(video.name + path.suffix)
    return outputs
