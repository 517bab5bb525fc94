"""`--reuse`: running the stages on the band of rows that has changed, and keeping the last frame's tensors elsewhere.

Only `out` and the tensors that later frames read are made whole. The others stay the size of the band's window.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from vsr_deploy.backends.base import Backend, Session
from vsr_deploy.bundle import FRAME, OUT, Input, Manifest, Stage
from vsr_deploy.cpu.buffer_pool import Pool
from vsr_deploy.engine_record import Program
from vsr_deploy.inference.tiles import round_down, round_up, run_on_arrays, scaled_slice

# The heights of the windows, as shares of the frame's. Each is compiled once, and a taller one would save too little.
_SHARES = (1 / 4, 1 / 2, 3 / 4)
_LEAST_WINDOW = 32  # rows, so that a network's coarse levels have some


class _Band(NamedTuple):
    window: range  # the rows that the stages see
    kept: range  # those that are taken from their results
    session: Session


class BandedFrame(NamedTuple):
    """The handle of the tensor `frame`."""

    array: np.ndarray
    band: _Band | None  # None if all of it is computed


Handle = np.ndarray | BandedFrame


def _margin(manifest: Manifest) -> int:
    """Half of a tile's, which also allows for motion. Here none crosses the band's border."""
    return round_up(manifest.margin // 2, manifest.size_multiple)


def most_band_rows(manifest: Manifest, height: int) -> int:
    """The most rows that a band can keep. It is 0 for a model whose result depends on more than the rows nearby."""
    reads = [read for stage in manifest.stages for read in stage.inputs]
    reads_ahead = any(read.offset > 0 or read.step > 1 or read.is_mask for read in reads)
    tallest = round_down(int(_SHARES[-1] * height), manifest.size_multiple)
    if reads_ahead or manifest.fixed_size or any(stage.pools_whole_frame for stage in manifest.stages):
        return 0
    if tallest < _LEAST_WINDOW:
        return 0
    return max(tallest - 2 * (_margin(manifest) + manifest.size_multiple), 0)


class BandRunner:
    """The scheduler's runner for `stages`, over a session on the host. They are the model's, with more inputs.

    `results` are tensors that the caller may read in the place of `out`.
    """

    def __init__(self, session: Session, program: Program, backend: Backend, results: Sequence[str] = ()) -> None:
        self._session = session
        self._program = program
        self._backend = backend
        self._manifest = manifest = program.bundle.manifest
        self._height, self._width = session.shapes[FRAME][2:]
        self._window_sessions: dict[int, Session] = {}  # by height, opened on first need
        self._memory = Pool()
        self._own_stages = {stage.name: stage for stage in manifest.stages}
        read_later = (read.tensor for stage in manifest.stages for read in stage.inputs if read.offset)
        self._whole = {OUT, *results, *read_later}
        self.stages = tuple(map(self._with_more_inputs, manifest.stages))

    def _with_more_inputs(self, stage: Stage) -> Stage:
        """The frame, which knows its band, and the last frame's whole outputs."""
        earlier = (Input(tensor, -1, "zeros") for tensor in stage.outputs if tensor in self._whole)
        return msgspec.structs.replace(stage, inputs=(*stage.inputs, Input(FRAME), *earlier))

    def close(self) -> None:
        while self._window_sessions:
            self._window_sessions.popitem()[1].close()

    def frame(self, array: np.ndarray, changed: range) -> BandedFrame:
        """In the lowest window that holds the changed rows with their margins."""
        multiple = self._manifest.size_multiple
        margin = _margin(self._manifest)
        kept = range(round_down(changed.start, multiple), round_up(changed.stop, multiple))
        needed = range(max(kept.start - margin, 0), min(kept.stop + margin, self._height))
        for share in _SHARES:
            rows = round_down(int(share * self._height), multiple)
            if rows >= max(len(needed), _LEAST_WINDOW):
                top = min(needed.start, self._height - rows)
                return BandedFrame(array, _Band(range(top, top + rows), kept, self._window_session(rows)))
        return BandedFrame(array, None)

    def zeros(self, tensor: str) -> Handle:
        return self._session.zeros(tensor)

    def release(self, handle: Handle) -> None:
        """Host memory needs nothing."""

    def run(self, stage: Stage, inputs: Sequence[Handle]) -> Sequence[np.ndarray]:
        stage = self._own_stages[stage.name]
        count = len(stage.inputs)
        frame = inputs[count]
        assert isinstance(frame, BandedFrame)
        band = frame.band
        arrays = [handle.array if isinstance(handle, BandedFrame) else handle for handle in inputs]
        if band is None:
            return self._session.run(stage, arrays[:count])
        windows = [self._window(array, read.tensor, band) for read, array in zip(stage.inputs, arrays, strict=False)]
        outputs = run_on_arrays(band.session, stage, windows)
        earlier = iter(arrays[count + 1 :])
        for index, tensor in enumerate(stage.outputs):
            if tensor in self._whole:
                outputs[index] = self._pasted(outputs[index], next(earlier), tensor, band)
        return outputs

    def _window(self, array: np.ndarray, tensor: str, band: _Band) -> np.ndarray:
        if array.shape != self._session.shapes[tensor]:
            return array
        return array[:, :, scaled_slice(band.window.start, band.window.stop, self._manifest.tensors[tensor].scale)]

    def _pasted(self, window: np.ndarray, earlier: np.ndarray, tensor: str, band: _Band) -> np.ndarray:
        scale = self._manifest.tensors[tensor].scale
        kept = band.kept
        top = band.window.start
        whole = self._memory.empty(earlier.shape)
        whole[...] = earlier
        in_window = scaled_slice(kept.start - top, kept.stop - top, scale)
        whole[:, :, scaled_slice(kept.start, kept.stop, scale)] = window[:, :, in_window]
        return whole

    def _window_session(self, rows: int) -> Session:
        if rows not in self._window_sessions:
            self._window_sessions[rows] = self._backend.open(self._program, rows, self._width)
        return self._window_sessions[rows]
