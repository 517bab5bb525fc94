"""A `Stream` as a VapourSynth clip.

Note [Asking for frames]
A callback must not wait for a frame: `get_frame` there can deadlock VapourSynth's threads. Which frames a result needs
depends on where the stream is, so it can't be declared when the script runs either. Instead, a `FrameEval` returns
another that lists the missing frames as its `prop_src`. VapourSynth fetches them and calls that one, which asks again
if another thread has moved the stream meanwhile. The frames at hand only grow, so this ends.
"""

import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import vapoursynth as vs

from vsr_deploy.api import Stream
from vsr_deploy.errors import InputError
from vsr_deploy.vapoursynth import formats
from vsr_deploy.vapoursynth.seeking import Seeker
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.frames import planes_in_order, take_planes

_INTERLACED = "the clip is marked as interlaced, and is upscaled as it is: deinterlace it first"


class _ClipStream:
    """Takes and gives VapourSynth's frames."""

    def __init__(self, stream: Stream, warm_up: int) -> None:
        self.latency = stream.latency
        self.warm_up = warm_up
        self._stream = stream
        self._waiting: deque[tuple[vs.VideoFrame, Pixels]] = deque()
        self._cut_is_next = False
        self._warned: set[str] = set()
        weakref.finalize(self, stream.close)

    def output_size(self, clip: vs.VideoNode) -> tuple[int, int]:
        """From a blank frame, since mpv has none to give while a script runs. That compiles the model too."""
        blank = vs.core.create_video_frame(clip.format, clip.width, clip.height)
        for index in range(clip.format.num_planes):
            np.asarray(blank[index])[...] = 0
        (result,) = *self.push(0, blank), *self.flush()
        return result.width, result.height

    def push(self, number: int, frame: vs.VideoFrame) -> list[vs.VideoFrame]:
        properties = frame.props
        pixels = formats.pixels_of(frame.format, properties, frame.width, frame.height)
        is_cut = self._cut_is_next or bool(properties.get("_SceneChangePrev"))
        self._cut_is_next = bool(properties.get("_SceneChangeNext"))
        if properties.get("_FieldBased"):
            self._warn(_INTERLACED)
        results = self._stream.push_taken(take_planes(formats.read_planes(frame, pixels), pixels, number), is_cut)
        self._waiting.append((frame, pixels))
        return self._given_back(results)

    def flush(self) -> list[vs.VideoFrame]:
        self._cut_is_next = False
        return self._given_back(self._stream.flush())

    def _given_back(self, results: Sequence[Any]) -> list[vs.VideoFrame]:
        frames = []
        for result in results:
            source, pixels = self._waiting.popleft()
            frame = formats.new_frame(source.format, planes_in_order(result, pixels), pixels)
            formats.copy_properties(source, frame, pixels)
            frames.append(frame)
        for warning in self._stream.warnings:
            self._warn(warning)
        return frames

    def _warn(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            vs.core.log_message(vs.MESSAGE_TYPE_WARNING, f"vsr-deploy: {warning}")


class _Filter:
    """See Note [Asking for frames]."""

    def __init__(self, clip: vs.VideoNode, seeker: Seeker[vs.VideoFrame, vs.VideoFrame], blank: vs.VideoNode) -> None:
        self._clip = clip
        self._seeker = seeker
        self._blank = blank

    def clip_with_result(self, number: int, frames: dict[int, vs.VideoFrame]) -> vs.VideoNode:
        while True:
            if missing := [index for index in self._seeker.frames_for(number) if index not in frames]:
                return self._after_fetching(number, frames, missing)
            result = self._seeker.result(number, frames)
            if result is not None:
                return self._constant(result)

    def _after_fetching(self, number: int, frames: dict[int, vs.VideoFrame], missing: list[int]) -> vs.VideoNode:
        def go_on(n: int, f: vs.VideoFrame | list[vs.VideoFrame]) -> vs.VideoNode:
            fetched = f if isinstance(f, list) else [f]
            return self.clip_with_result(number, frames | dict(zip(missing, fetched, strict=True)))

        # A clip of one frame gives that frame for any number.
        return vs.core.std.FrameEval(self._blank, go_on, prop_src=[self._clip[index] for index in missing])

    def _constant(self, frame: vs.VideoFrame) -> vs.VideoNode:
        return vs.core.std.ModifyFrame(self._blank, self._blank, lambda n, f: frame)


def require_suitable(clip: vs.VideoNode) -> None:
    if not isinstance(clip, vs.VideoNode):
        raise InputError(f"the clip is of the type {type(clip).__name__}: give a VapourSynth video clip")
    if not (clip.width and clip.height and clip.format and clip.format.id):
        raise InputError("the clip's size or format varies: make both constant with `resize`")
    formats.pixels_of(clip.format, {}, clip.width, clip.height)


def _cached(clip: vs.VideoNode, frames: int) -> vs.VideoNode:
    """The cache is on a node of its own, which leaves the caller's clip as it is."""
    copy = vs.core.std.SetFrameProps(clip)
    vs.core.std.SetVideoCache(copy, mode=1, fixedsize=True, maxsize=frames)
    return copy


def upscaled_clip(clip: vs.VideoNode, stream: Stream, warm_up: int) -> vs.VideoNode:
    frames = _ClipStream(stream, warm_up)
    width, height = frames.output_size(clip)
    blank = vs.core.std.BlankClip(clip, width=width, height=height, keep=True)
    threads = vs.core.num_threads
    # Requests that are under way together ask for many of the same frames.
    source = _cached(clip, warm_up + stream.latency + 2 * threads)
    upscaling = _Filter(source, Seeker(frames, clip.num_frames, disorder=threads), blank)
    return vs.core.std.FrameEval(blank, lambda n: upscaling.clip_with_result(n, {}))
