"""Pooled device buffers, pinned staging, and the order of the three streams that use them.

Uploads, compute and downloads each have a stream. A buffer keeps an event for its last use on each. A stream waits for
the last writer before it reads a buffer, and for every other stream before it writes one. So a released buffer can be
handed out again at once, and the host waits only for pixels that it has asked for.
"""

import mmap
import weakref
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from math import prod
from typing import Any, Literal, get_args

import numpy as np

from vsr_deploy.backends.nvidia.gpu import Gpu
from vsr_deploy.errors import BackendError

Lane = Literal["upload", "compute", "download"]
STAGED_UPLOADS = 2  # of one size: the host fills one while the other is on its way
MOST_LENT = 8  # results that stay in pinned memory while they are in use: enough for the queues before the encoder
ELEMENT_BYTES = 4  # of float32, and of the int32 words that hold packed samples
_FLOAT = np.dtype(np.float32)


@dataclass(eq=False)
class Buffer:
    pointer: Any
    size: int
    shape: tuple[int, ...] = ()
    dtype: np.dtype = _FLOAT
    holders: int = 0
    writer: Lane | None = None
    last_use: dict[Lane, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Staging:
    pointer: int
    content: np.ndarray  # its bytes
    copied: Any  # an event

    def viewed_as(self, buffer: Buffer) -> np.ndarray:
        return self.content.view(buffer.dtype).reshape(buffer.shape)


@dataclass(frozen=True)
class Download:
    buffer: Buffer
    staging: Staging


class DeviceMemory:
    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self._owned = ExitStack()
        self._pool: dict[int, deque[Buffer]] = defaultdict(deque)
        self._uploads: dict[int, deque[Staging]] = defaultdict(deque)
        self._downloads: dict[int, list[Staging]] = defaultdict(list)
        self._pinned: list[Staging] = []  # its memory must outlast its registration
        self._lent: set[int] = set()  # pointers
        self.streams: dict[Lane, Any] = {}
        self._context = gpu.call("cuDevicePrimaryCtxRetain", gpu.device)
        self.own(gpu.device, "cuDevicePrimaryCtxRelease")
        try:
            self.make_current()
            for lane in get_args(Lane):
                flags = int(gpu.driver.CUstream_flags.CU_STREAM_NON_BLOCKING)
                self.streams[lane] = self._create("cuStreamCreate", flags, "cuStreamDestroy")
        except BackendError:
            self.close()
            raise

    def make_current(self) -> None:
        """A context is current for one thread, and a session may move between threads."""
        if self._context is None:
            raise BackendError("the session was closed before its last frame was read")
        self.gpu.call("cuCtxSetCurrent", self._context)

    def own(self, resource: Any, destroy: str) -> Any:
        """Have `close` pass the resource to the driver's function `destroy`."""
        self._owned.callback(self._try, destroy, resource)
        return resource

    def _create(self, function: str, argument: int, destroy: str) -> Any:
        return self.own(self.gpu.call(function, argument), destroy)

    def _try(self, function: str, resource: Any) -> None:
        """After a fault on the GPU every call fails, and the first error is the one worth reading."""
        with suppress(BackendError):
            self.gpu.call(function, resource)

    def _event(self) -> Any:
        kinds = self.gpu.driver.CUevent_flags  # a blocking wait leaves the core to the encoder
        flags = int(kinds.CU_EVENT_DISABLE_TIMING) | int(kinds.CU_EVENT_BLOCKING_SYNC)
        return self._create("cuEventCreate", flags, "cuEventDestroy")

    def _staging(self, size: int) -> Staging:
        """The pages are Python's, and the driver only pins them. So a result in them can outlive the session."""
        content = np.frombuffer(mmap.mmap(-1, size), np.uint8)
        staging = Staging(content.ctypes.data, content, self._event())
        self._pinned.append(staging)
        self.gpu.call("cuMemHostRegister", staging.pointer, size, 0)
        self.own(staging.pointer, "cuMemHostUnregister")
        return staging

    def allocate(self, size: int) -> Any:
        return self._create("cuMemAlloc", size, "cuMemFree")

    def take(self, shape: Sequence[int], dtype: np.dtype = _FLOAT, spare: int = 0) -> Buffer:
        """The pool's oldest buffer of this size, but none of the `spare` latest."""
        size = ELEMENT_BYTES * prod(shape)
        pool = self._pool[size]
        buffer = pool.popleft() if len(pool) > spare else Buffer(self.allocate(size), size)
        buffer.shape = tuple(shape)
        buffer.dtype = dtype
        buffer.holders = 1
        return buffer

    def release(self, buffer: Buffer) -> None:
        buffer.holders -= 1
        if buffer.holders == 0:
            self._pool[buffer.size].append(buffer)

    @contextmanager
    def ordered(self, lane: Lane, reads: Sequence[Buffer] = (), writes: Sequence[Buffer] = ()) -> Iterator[Any]:
        """Yield the stream on which to enqueue work that reads and writes these buffers."""
        stream = self.streams[lane]
        earlier = [(buffer, buffer.writer) for buffer in reads]
        earlier += [(buffer, other) for buffer in writes for other in buffer.last_use]
        for buffer, other in earlier:
            if other and other != lane:
                self.gpu.call("cuStreamWaitEvent", stream, buffer.last_use[other], 0)
        yield stream
        for buffer in (*reads, *writes):
            if lane not in buffer.last_use:
                buffer.last_use[lane] = self._event()
            self.gpu.call("cuEventRecord", buffer.last_use[lane], stream)
        for buffer in writes:
            buffer.writer = lane

    def zeros(self, shape: Sequence[int]) -> Buffer:
        self.make_current()
        buffer = self.take(shape)
        with self.ordered("compute", writes=[buffer]) as stream:
            self.gpu.call("cuMemsetD8Async", buffer.pointer, 0, buffer.size, stream)
        return buffer

    def copy(self, source: Buffer, target: Buffer) -> None:
        with self.ordered("compute", [source], [target]) as stream:
            self.gpu.call("cuMemcpyDtoDAsync", target.pointer, source.pointer, source.size, stream)

    def upload(self, array: np.ndarray) -> Buffer:
        self.make_current()
        # The latest buffer is probably still being read, and the copy would wait for that.
        buffer = self.take(array.shape, array.dtype, spare=1)
        ring = self._uploads[buffer.size]
        if len(ring) < STAGED_UPLOADS:
            ring.append(self._staging(buffer.size))
        else:
            ring.rotate(-1)
            self.gpu.call("cuEventSynchronize", ring[-1].copied)
        staging = ring[-1]
        staging.viewed_as(buffer)[...] = array
        with self.ordered("upload", writes=[buffer]) as stream:
            self.gpu.call("cuMemcpyHtoDAsync", buffer.pointer, staging.pointer, buffer.size, stream)
        self.gpu.call("cuEventRecord", staging.copied, stream)
        return buffer

    def start_download(self, buffer: Buffer) -> Download:
        """The buffer stays out of the pool until the download is finished, so no later frame waits for this copy."""
        self.make_current()
        spare = self._downloads[buffer.size]
        staging = spare.pop() if spare else self._staging(buffer.size)
        with self.ordered("download", reads=[buffer]) as stream:
            self.gpu.call("cuMemcpyDtoHAsync", staging.pointer, buffer.pointer, buffer.size, stream)
        self.gpu.call("cuEventRecord", staging.copied, stream)
        buffer.holders += 1
        return Download(buffer, staging)

    def finish_download(self, download: Download) -> np.ndarray:
        """The pinned memory itself is lent until the array and its views are gone, unless too much is lent already."""
        self.make_current()
        buffer = download.buffer
        staging = download.staging
        self.gpu.call("cuEventSynchronize", staging.copied)
        if len(self._lent) >= MOST_LENT:
            array = staging.viewed_as(buffer).copy()
            self.drop_download(download)
            return array
        lent = np.frombuffer(staging.content.data, buffer.dtype)
        self._lent.add(staging.pointer)
        weakref.finalize(lent, self._take_back, staging).atexit = False
        self.release(buffer)
        return lent.reshape(buffer.shape)

    def _take_back(self, staging: Staging) -> None:
        """On any thread."""
        self._lent.discard(staging.pointer)
        self._downloads[staging.content.size].append(staging)

    def drop_download(self, download: Download) -> None:
        self._downloads[download.buffer.size].append(download.staging)
        self.release(download.buffer)

    def synchronize(self) -> None:
        """Wait until nothing is in flight. A fault in that work comes to light here."""
        self.make_current()
        for stream in self.streams.values():
            self.gpu.call("cuStreamSynchronize", stream)

    def drain(self) -> None:
        """As `synchronize`, for tidying up: it raises nothing."""
        if self._context is None:
            return
        self._try("cuCtxSetCurrent", self._context)
        for stream in self.streams.values():
            self._try("cuStreamSynchronize", stream)

    def close(self) -> None:
        if self._context is not None:
            self.drain()
            self._owned.close()
            self._context = None
            self.streams = {}
