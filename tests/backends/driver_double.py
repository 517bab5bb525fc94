"""A stand-in for CUDA's driver, which holds the runner to the rules of the real one.

Each stream has a vector clock, so an access with no ordering after an earlier one fails however the timing would fall.
Work is done as late as CUDA allows, when the host waits for it, so touching pinned memory too early shows as well.
"""

import ctypes
import inspect
import mmap
import re
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

NEVER_WRITTEN = 255  # as bytes of a float32, NaN


class Violation(AssertionError):
    pass


def require(condition, problem):
    if not condition:
        raise Violation(problem)


@dataclass
class Block:
    data: np.ndarray
    write: tuple | None = None  # the stream and tick of the last write
    reads: dict = field(default_factory=dict)


@dataclass
class Capture:
    """The work that was enqueued on a stream while it was being captured."""

    stream: int
    steps: list = field(default_factory=list)
    spoiled: bool = False


class Driver:
    """Takes the place of `cuda.bindings.driver`.

    With `dry`, work is ordered and counted but never done, so that a job of any size takes no time and no memory.
    """

    def __init__(self, gpus=(("Test GPU", 8, 9),), memory=2**31, dry=False):
        from cuda.bindings import driver

        self.real = driver
        self.gpus = gpus
        self.version = 13000
        self.free_memory = memory
        self.least_free_memory = memory
        self.dry = dry
        self.failing = {}  # for a function's name, which of its calls fails
        self.says_capturable = True
        self.spoils_captures = False
        self.log = []
        # What is alive, by handle.
        self.blocks = {}
        self.pinned = {}
        self.streams = {}
        self.events = {}
        self.graphs = {}
        self.executables = {}  # of graphs
        self.retained = Counter()
        self.last_handle = 0
        self.contexts = {}  # each thread's stack
        self.host = Counter()  # the ticks that the host has waited for
        self.pending = []
        self.capture = None

    def __getattr__(self, name):
        if not name.startswith("cu"):
            return getattr(self.real, name)
        action = object.__getattribute__(self, f"_{name}")
        statuses = self.real.CUresult

        def call(*arguments):
            _check_with_real_bindings(getattr(self.real, name), arguments)
            if not re.match("cuInit|cuDriver|cuDevice|cuCtx", name):
                self.require_context()
            require(not self.capture or name == "cuStreamEndCapture", f"{name} while a stream is being captured")
            self.log.append((name, arguments))
            if name in self.failing and self.failing[name] == len(self.calls(name)):
                self.capture = None
                return statuses.CUDA_ERROR_UNKNOWN, None
            result = action(*arguments)
            if isinstance(result, statuses):
                return result, None
            if result is None:
                return (statuses.CUDA_SUCCESS,)
            return statuses.CUDA_SUCCESS, result

        return call

    def bytes_up(self):
        return sum(size for _, _, size, _ in self.calls("cuMemcpyHtoDAsync"))

    def bytes_down(self):
        return sum(size for _, _, size, _ in self.calls("cuMemcpyDtoHAsync"))

    def calls(self, name):
        return [arguments for called, arguments in self.log if called == name]

    def require_context(self):
        require(self.retained[self._context_stack()[-1]], "no context is current on this thread")

    def _context_stack(self):
        return self.contexts.setdefault(threading.get_ident(), [None])

    def require_no_leak(self):
        held = {
            "device memory": self.blocks,
            "pinned memory": self.pinned,
            "stream": self.streams,
            "event": self.events,
            "graph": self.graphs | self.executables,
            "context": +self.retained,
        }
        for kind, left in held.items():
            require(not left, f"leak of {kind}")

    def _new(self, table, value, kind):
        self.last_handle += 256
        table[self.last_handle] = value
        return kind(self.last_handle)

    def _live(self, table, handle):
        require(int(handle) in table, "use after free")
        return table[int(handle)]

    def enqueue(self, stream, work, reads=(), writes=()):
        clock = self._live(self.streams, stream)
        stream = int(stream)
        if self.capture:
            require(stream == self.capture.stream, "work on another stream during a capture")
            self.capture.steps.append((work, reads, writes))
            return
        clock |= self.host
        clock[stream] += 1
        for pointer in reads:
            block = self._live(self.blocks, pointer)
            require(block.write, "read of memory that was never written")
            require(clock[block.write[0]] >= block.write[1], "read with no ordering after its write")
            block.reads[stream] = clock[stream]
        for pointer in writes:
            block = self._live(self.blocks, pointer)
            earlier = [*block.reads.items(), *filter(None, [block.write])]
            require(all(clock[other] >= tick for other, tick in earlier), "write with no ordering after a use")
            block.write = stream, clock[stream]
            block.reads = {}
        if not self.dry:
            self.pending.append((stream, clock[stream], work))

    def _wait(self, clock):
        self.host |= clock
        due = [work for stream, tick, work in self.pending if self.host[stream] >= tick]
        self.pending = [entry for entry in self.pending if self.host[entry[0]] < entry[1]]
        for work in due:
            work()

    def _cuInit(self, flags):
        return None if self.gpus else self.real.CUresult.CUDA_ERROR_NO_DEVICE

    def _cuDriverGetVersion(self):
        return self.version

    def _cuDeviceGetCount(self):
        return len(self.gpus)

    def _cuDeviceGet(self, index):
        return self.real.CUdevice(index)

    def _cuDeviceGetName(self, length, device):
        return (self.gpus[int(device)][0].encode() + b"\0").ljust(length)

    def _cuDeviceGetAttribute(self, attribute, device):
        return self.gpus[int(device)][{"MAJOR": 1, "MINOR": 2}[attribute.name.rpartition("_")[2]]]

    def _cuDevicePrimaryCtxRetain(self, device):
        self.retained[int(device) + 1] += 1
        return self.real.CUcontext(int(device) + 1)

    def _cuDevicePrimaryCtxRelease(self, device):
        require(self.retained[int(device) + 1], "use after free")
        self.retained[int(device) + 1] -= 1

    def _cuCtxSetCurrent(self, context):
        require(self.retained[int(context)], "use after free")
        self._context_stack()[-1] = int(context)

    def _cuCtxPushCurrent(self, context):
        self._context_stack().append(int(context))

    def _cuCtxPopCurrent(self):
        self._context_stack().pop()

    def _cuMemGetInfo(self):
        return self.free_memory

    def _cuStreamBeginCapture(self, stream, mode):
        require(mode.name.endswith("THREAD_LOCAL"), "a capture that another thread's calls would spoil")
        self.capture = Capture(int(stream))

    def _cuStreamEndCapture(self, stream):
        capture = self.capture
        self.capture = None
        if capture.spoiled:
            return self.real.CUresult.CUDA_ERROR_STREAM_CAPTURE_INVALIDATED
        return self._new(self.graphs, capture.steps, self.real.CUgraph)

    def _cuGraphInstantiate(self, graph, flags):
        return self._new(self.executables, self._live(self.graphs, graph), self.real.CUgraphExec)

    def _cuGraphLaunch(self, graph, stream):
        for work, reads, writes in self._live(self.executables, graph):
            self.enqueue(stream, work, reads, writes)

    def _cuGraphDestroy(self, graph):
        self._live(self.graphs, graph)
        del self.graphs[int(graph)]

    def _cuGraphExecDestroy(self, graph):
        self._live(self.executables, graph)
        del self.executables[int(graph)]

    def _cuStreamCreate(self, flags):
        return self._new(self.streams, Counter(), self.real.CUstream)

    def _cuStreamSynchronize(self, stream):
        self._wait(self._live(self.streams, stream))

    def _cuStreamWaitEvent(self, stream, event, flags):
        clock = self._live(self.streams, stream)
        clock |= self._live(self.events, event)

    def _cuStreamDestroy(self, stream):
        self._live(self.streams, stream)
        del self.streams[int(stream)]

    def _cuEventCreate(self, flags):
        return self._new(self.events, Counter(), self.real.CUevent)

    def _cuEventRecord(self, event, stream):
        self._live(self.events, event)
        self.events[int(event)] = self._live(self.streams, stream).copy()

    def _cuEventSynchronize(self, event):
        self._wait(self._live(self.events, event))

    def _cuEventDestroy(self, event):
        self._live(self.events, event)
        del self.events[int(event)]

    def _cuMemAlloc(self, size):
        require(size > 0, "an empty allocation")
        if size > self.free_memory:
            return self.real.CUresult.CUDA_ERROR_OUT_OF_MEMORY
        self.free_memory -= size
        self.least_free_memory = min(self.least_free_memory, self.free_memory)
        data = np.broadcast_to(np.uint8(0), size) if self.dry else np.full(size, NEVER_WRITTEN, np.uint8)
        return self._new(self.blocks, Block(data), self.real.CUdeviceptr)

    def _cuMemFree(self, pointer):
        block = self._live(self.blocks, pointer)
        uses = [*block.reads.items(), *filter(None, [block.write])]
        require(all(self.host[stream] >= tick for stream, tick in uses), "use after free: work is still in flight")
        self.free_memory += self.blocks.pop(int(pointer)).data.size

    def _cuMemHostRegister(self, pointer, size, flags):
        require(pointer % mmap.PAGESIZE == 0, "pinned memory shares a page with other memory")
        require(pointer not in self.pinned, "the memory is pinned already")
        self.pinned[pointer] = np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(pointer))

    def _cuMemHostUnregister(self, pointer):
        self._live(self.pinned, pointer)
        require(not self.pending, "use after free: work is still in flight")
        del self.pinned[pointer]

    def _ends(self, device, host, size):
        require(host in self.pinned, "a copy with memory that is not pinned")
        ends = self._live(self.blocks, device).data, self.pinned[host]
        require(all(size <= end.size for end in ends), "a copy past the end")
        return (end[:size] for end in ends)

    def _cuMemcpyHtoDAsync(self, device, host, size, stream):
        target, source = self._ends(device, host, size)
        sent = None if self.dry else source.copy()

        def copy():
            require(np.array_equal(source, sent), "pinned memory changed while it was being copied")
            target[:] = source

        self.enqueue(stream, copy, writes=[device])

    def _cuMemcpyDtoHAsync(self, host, device, size, stream):
        source, target = self._ends(device, host, size)
        if not self.dry:
            target[:] = NEVER_WRITTEN  # until the host has waited
        self.enqueue(stream, lambda: np.copyto(target, source), reads=[device])

    def _cuMemcpyDtoDAsync(self, target, source, size, stream):
        written = self._live(self.blocks, target).data
        read = self._live(self.blocks, source).data
        require(size <= min(written.size, read.size), "a copy past the end")
        self.enqueue(stream, lambda: np.copyto(written[:size], read[:size]), reads=[source], writes=[target])

    def _cuMemsetD8Async(self, device, value, size, stream):
        data = self._live(self.blocks, device).data
        require(size <= data.size, "a fill past the end")
        self.enqueue(stream, lambda: data[:size].fill(value), writes=[device])


_checked = set()


def _check_with_real_bindings(function, arguments):
    """The real function converts its arguments before it looks for the driver, so a wrong type is a TypeError."""
    key = function, tuple(map(type, arguments))
    if key not in _checked:
        inspect.signature(function).bind(*arguments)
        if not _has_real_driver():  # which would act on made-up pointers
            with suppress(RuntimeError):
                function(*arguments)
        _checked.add(key)


def _has_real_driver():
    from cuda.bindings import driver

    with suppress(RuntimeError):
        return bool(driver.cuDriverGetVersion())
    return False
