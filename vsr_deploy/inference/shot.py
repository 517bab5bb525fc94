"""The network at work on one shot: each picture is uploaded, goes through the scheduler, and is downloaded."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from vsr_deploy.backends.base import Download, HostSession
from vsr_deploy.inference.bands import BandRunner
from vsr_deploy.inference.gpu.device_colour import DeviceColour
from vsr_deploy.inference.host_colour import HostColour
from vsr_deploy.inference.model import Model
from vsr_deploy.inference.overlap import OverlappingRunner
from vsr_deploy.inference.scheduler import Runner, Schedule
from vsr_deploy.inference.settings import Settings
from vsr_deploy.inference.strength import FULL_STRENGTH
from vsr_deploy.inference.yuv_path import YuvColour, YuvRunner
from vsr_deploy.video.converter import Picture, Result


class Shot:
    """A `Step` for pictures of one size and one conversion. It opens the model for the first of them."""

    _colour: HostColour | DeviceColour | YuvColour
    _most_downloading: int
    _bands: BandRunner | None

    def __init__(self, model: Model, settings: Settings) -> None:
        self._model = model
        self._settings = settings
        self._schedule: Schedule[Any] | None = None
        self._opened = ExitStack()
        # With each picture goes what the colour conversion keeps of it, for its result.
        self._in_network: deque[Any] = deque()
        self._downloading: deque[tuple[Download, Any]] = deque()

    def push(self, picture: Picture) -> Iterator[Result]:
        schedule = self._schedule or self._open(picture)
        frame, kept = self._colour.upload(picture)
        self._in_network.append(kept)
        if self._bands and picture.changed_rows:
            frame = self._bands.frame(frame, picture.changed_rows)
        schedule.push(frame)
        yield from self._results(schedule)

    def drain(self) -> Iterator[Result]:
        while self._downloading:
            yield self._oldest_result()

    def flush(self) -> Iterator[Result]:
        if self._schedule:
            self._schedule.end()
            yield from self._results(self._schedule)
            yield from self.drain()
            self.close()

    def close(self) -> None:
        while self._downloading:
            download, _ = self._downloading.popleft()
            download.drop()
        while self._in_network:
            self._colour.release(self._in_network.popleft())
        self._schedule = None
        self._opened.close()

    def _open(self, first: Picture) -> Schedule[Any]:
        model = self._model
        settings = self._settings
        opened = model.open(*first.size, settings)
        session = opened.session
        has_bands = isinstance(session, HostSession) and model.most_band_rows(*first.size, settings) > 0
        self._bands = opened.bands if has_bands else None
        runner: Runner[Any] = self._bands or opened.runner
        stages = self._bands.stages if self._bands else model.manifest.stages
        start_download = session.start_download
        if session.runs_side_by_side:
            runner = overlapping = OverlappingRunner(runner)
            start_download = overlapping.start_download
            self._opened.callback(overlapping.close)
        skipped = model.skipped_rgb_stages
        if skipped and first.conversion and settings.strength == FULL_STRENGTH and isinstance(session, HostSession):
            runner = YuvRunner(runner, skipped)
            self._colour = YuvColour(model.program, start_download, first.size)
        elif on_device := model.device_colour(opened, first, settings):
            self._colour = on_device
        else:
            self._colour = HostColour(model.program, session, start_download, first.size, settings.strength)
        works_behind = session.runs_side_by_side or model.backend.is_gpu
        self._most_downloading = int(settings.overlaps and works_behind)
        self._schedule = Schedule(stages, runner, model.plan_for(settings).chunking)
        self._opened.callback(self._schedule.release_all)
        return self._schedule

    def _results(self, schedule: Schedule[Any]) -> Iterator[Result]:
        for out in schedule.outputs():
            kept = self._in_network[0]
            self._downloading.append((self._colour.start_download(out, kept), kept))
            self._colour.release(self._in_network.popleft())
            if len(self._downloading) > self._most_downloading:
                yield self._oldest_result()

    def _oldest_result(self) -> Result:
        download, kept = self._downloading.popleft()
        return self._colour.result(download.finish(), kept)
