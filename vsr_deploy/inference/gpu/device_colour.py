"""The stages before and after the network, on a GPU: see `colour_stages.py`."""

from typing import Any, NamedTuple

import numpy as np

from vsr_deploy.backends.base import DeviceSession, Download
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.gpu.colour_stages import join_graph, read_levels, split_graph
from vsr_deploy.inference.gpu.packed_samples import planes_in, words_of
from vsr_deploy.inference.overflow_guard import mean_level, require_sound
from vsr_deploy.inference.strength import FULL_STRENGTH
from vsr_deploy.video.colour.conversion import Conversion, Samples
from vsr_deploy.video.converter import Picture


class _Kept(NamedTuple):
    level: float  # the input's mean, for the guard against overflow
    words: Any  # a handle to the input's samples


class DeviceColour:
    """As `HostColour`, from the decoder's samples to the encoder's."""

    def __init__(
        self, session: DeviceSession, program: Program, conversion: Conversion, strength: float = FULL_STRENGTH
    ) -> None:
        manifest = program.bundle.manifest
        self.conversion = conversion
        self._session = session
        self._program = program
        join = join_graph(conversion, manifest, strength)
        self._join_inputs = len(join.graph.input)
        self._split, self._join = session.load_graphs([split_graph(conversion, manifest), join])

    def upload(self, picture: Picture) -> tuple[Any, _Kept]:
        source = self.conversion.source
        samples = picture.samples
        luma = samples[1] if source.is_rgb else samples[0]  # or green
        level = (mean_level(luma) - source.luma.zero) / source.luma.span
        words = self._session.upload(words_of(samples, source))
        (frame,) = self._split([words])
        return frame, _Kept(level, words)

    def start_download(self, out: Any, kept: _Kept) -> Download:
        (joined,) = self._join([out, kept.words][: self._join_inputs])
        try:
            return self._session.start_download(joined)
        finally:
            self._session.release(joined)

    def release(self, kept: _Kept) -> None:
        self._session.release(kept.words)

    def result(self, downloaded: np.ndarray, kept: _Kept) -> Samples:
        require_sound(*read_levels(downloaded), kept.level, self._program)
        return planes_in(downloaded, self.conversion.target)

    def rehearse(self, samples: Samples, out: np.ndarray) -> tuple[np.ndarray, Samples]:
        """With no network: the tensor `frame` for these samples, and the output's samples if `out` were its result."""
        session = self._session
        words = session.upload(words_of(samples, self.conversion.source))
        result = session.upload(out)
        (frame,) = self._split([words])
        (joined,) = self._join([result, words][: self._join_inputs])
        frame_array = session.download(frame)
        joined_words = session.download(joined)
        for handle in words, result, frame, joined:
            session.release(handle)
        return frame_array, planes_in(joined_words, self.conversion.target)
