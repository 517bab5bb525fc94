"""The one stream of pictures. Files, `upscale_frames`, `evaluate` and `benchmark` are written on it.

A picture passes the cut detector, and then the steps of its shot: the search for repeats, the recovery from a GPU's
want of memory, and the network with its colour conversion.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from functools import partial

from vsr_deploy.inference.gpu.recovery import Recovering
from vsr_deploy.inference.holds import HoldDetector
from vsr_deploy.inference.model import Model
from vsr_deploy.inference.repeats import RepeatDetector, SkippingRepeats
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.shot import Shot
from vsr_deploy.inference.step import Step
from vsr_deploy.video.analysis.scene_cuts import LOOKAHEAD, CutDetector
from vsr_deploy.video.converter import Picture, Result, Upscaled

# More runs on a shot's first picture, which may be held for long. A result from an empty state is a little soft.
_STATE_WARM_UP = 2


def _is_repeat(detector: RepeatDetector, picture: Picture) -> bool:
    is_repeat = detector.is_repeat(picture.planes)
    if is_repeat:
        picture.floats = None  # the network won't take them
    return is_repeat


def _is_held(detector: HoldDetector, picture: Picture) -> bool:
    picture.changed_rows = detector.changed_rows(picture)
    if not picture.changed_rows:
        picture.floats = None
    return not picture.changed_rows


class Stream:
    """Each picture that is pushed comes back once, in order. The work is done as the results are read.

    So read all the results of one call before the next. After an error, the stream can only be closed.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model = model
        self._settings = settings
        self._cuts = CutDetector(LOOKAHEAD if settings.cuts == "ahead" else 0)
        self._shot: Step[Picture, Result] | None = None
        self._kind: object = None  # of the shot's pictures
        self.waiting: deque[Picture] = deque()  # those that have not come back yet, oldest first

    def push(self, picture: Picture) -> Iterator[Upscaled]:
        """The pictures that are ready, now that this one is there."""
        self.waiting.append(picture)
        if self._settings.cuts == "marked":
            yield from self._upscale([picture])
        else:
            yield from self._upscale(self._cuts.push(picture))

    def drain(self) -> Iterator[Upscaled]:
        """Wait for the pictures that `push` left to the device, so that their work could overlap the next one's."""
        if self._shot:
            yield from self._paired(self._shot.drain())

    def flush(self) -> Iterator[Upscaled]:
        """All the pictures that are left. The next one begins a shot."""
        yield from self._upscale(self._cuts.flush())
        yield from self._end_shot()

    def run(self, pictures: Iterable[Picture]) -> Generator[Upscaled, None, None]:
        """Push them all, and flush."""
        for picture in pictures:
            yield from self.push(picture)
        yield from self.flush()

    def close(self) -> None:
        """Drop the pictures that are left. The model stays loaded."""
        if self._shot:
            self._shot.close()
            self._shot = None
        self.waiting.clear()

    def _upscale(self, pictures: Iterable[Picture]) -> Iterator[Upscaled]:
        for picture in pictures:
            kind = picture.size, picture.conversion
            if picture.begins_shot or kind != self._kind:
                yield from self._end_shot()
            if self._shot is None:
                self._shot = self._begin_shot(picture)
                self._kind = kind
            yield from self._paired(self._shot.push(picture))

    def _begin_shot(self, first: Picture) -> Step[Picture, Result]:
        model = self._model
        settings = self._settings
        shot: Step[Picture, Result] = Shot(model, settings)
        if model.backend.is_gpu:
            shot = Recovering(shot, partial(model.shrink, settings, max(first.size)))
        if settings.reuse:
            detector = HoldDetector(model.most_band_rows(*first.size, settings))
            is_recurrent = any(stage.state_inputs for stage in model.manifest.stages)
            return SkippingRepeats(shot, partial(_is_held, detector), _STATE_WARM_UP if is_recurrent else 0)
        if settings.reuse is None and model.sees_one_frame:
            if first.conversion:  # a GPU's pictures have no float planes to compare
                return SkippingRepeats(shot, partial(_is_held, HoldDetector(is_strict=True)))
            return SkippingRepeats(shot, partial(_is_repeat, RepeatDetector()))
        return shot

    def _end_shot(self) -> Iterator[Upscaled]:
        if self._shot:
            yield from self._paired(self._shot.flush())
            self._shot = None

    def _paired(self, results: Iterable[Result]) -> Iterator[Upscaled]:
        for result in results:
            yield Upscaled(self.waiting.popleft(), result)
