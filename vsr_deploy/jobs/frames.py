"""Upscaling the frames that a program holds, with the sizes, the memory plan and the colour of a file's job."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace

from vsr_deploy.inference.settings import Cuts, Settings
from vsr_deploy.inference.stream import Stream
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan import memory
from vsr_deploy.jobs.plan.network import reuse_for
from vsr_deploy.jobs.plan.sizes import output_layout, wanted_scale
from vsr_deploy.runtime.loader import load
from vsr_deploy.video.converter import Upscaled
from vsr_deploy.video.finishing.finisher import Finisher
from vsr_deploy.video.frames import Frame, Size, TakenFrame, picture_of, take
from vsr_deploy.video.source import Source

_LIKELY_SCALE = 2  # of a shipped model, until the first frame shows what a `size` calls for


class FrameStream:
    """A `Stream` that takes frames of any size and kind, and gives each result in the kind of its frame."""

    def __init__(self, options: Options, cuts: Cuts = "ahead", overlaps: bool = True) -> None:
        self._options = options
        loaded = load(options.model, _LIKELY_SCALE if options.size else options.scale)
        self.upscaler = loaded.upscaler
        reuse = reuse_for(self.upscaler.manifest, options.reuse)
        self.settings = Settings(self.upscaler.settings.chunking, options.tile, options.strength, cuts, reuse, overlaps)
        self._finisher = Finisher(options.sharpen, options.grain, reuse)
        self._count = 0
        self._warnings = loaded.warnings()
        self._stream = Stream(self.upscaler, self.settings)
        self._planned_for: Source | None = None
        self._output_size: Size = (0, 0)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self._warnings, *self.upscaler.backend.notes]))

    def push(self, frame: TakenFrame, begins_shot: bool = False) -> Iterator[Frame]:
        if frame.source != self._planned_for:
            yield from self.flush()
            self._plan(frame.source)
        picture = picture_of(frame, self.upscaler.manifest.planes, self._output_size, self.upscaler.converts_colour)
        picture.begins_shot = begins_shot
        if frame.planar.pts is None:
            picture.time = self._count  # which chooses its grain
        self._count += 1
        yield from map(self._given_back, self._stream.push(picture))

    def drain(self) -> Iterator[Frame]:
        return map(self._given_back, self._stream.drain())

    def flush(self) -> Iterator[Frame]:
        return map(self._given_back, self._stream.flush())

    def close(self) -> None:
        self._stream.close()
        self.upscaler.close()

    def run(self, frames: Iterable[Frame]) -> Generator[Frame, None, None]:
        """Push them all, flush and close. If a frame can't be had, those before it come back ahead of the error."""
        taken = map(take, frames)
        with closing(self):
            while True:
                try:
                    frame = next(taken, None)
                except Exception:
                    yield from self.flush()
                    raise
                if frame is None:
                    break
                yield from self.push(frame)
            yield from self.flush()

    def _plan(self, source: Source) -> None:
        options = self._options
        if options.size and self._planned_for is None:
            self.upscaler = load(options.model, wanted_scale(source, options)).upscaler
        takes_odd = source.pixels.subsampling == "444"
        self._output_size = output_layout(source, options, self.upscaler.manifest.scale, "y4m", takes_odd).frame
        self._stream = Stream(self.upscaler, self._fitted_to_memory(source))
        self._planned_for = source

    def _fitted_to_memory(self, source: Source) -> Settings:
        options = self._options
        if self.upscaler.backend.name == "torch":  # the estimate reads the ONNX files, which it runs without
            return self.settings
        width, height = self._output_size
        output = memory.Output(width * height, is_rgb=source.pixels.family == "rgb")
        estimate = memory.Estimate(self.upscaler, source.height, source.width, output)
        chunking, tile, warnings = memory.fit(estimate, options.tile, options.max_memory)
        self._warnings += warnings
        return replace(self.settings, chunking=replace(self.settings.chunking, chunk=chunking.chunk), tile=tile)

    def _given_back(self, upscaled: Upscaled) -> Frame:
        give_back = upscaled.picture.attachment
        return give_back(self._finisher.frame(upscaled))
