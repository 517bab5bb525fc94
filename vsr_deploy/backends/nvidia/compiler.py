"""From ONNX graphs to TensorRT's compiled engines, through `builder_process`."""

import json
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import onnx

from vsr_deploy import trust
from vsr_deploy.backends.base import DeviceMemoryError, Report
from vsr_deploy.backends.nvidia import builder_process
from vsr_deploy.backends.nvidia.expected_layers import expected_layers, expected_types
from vsr_deploy.backends.nvidia.gpu import says_out_of_memory
from vsr_deploy.errors import BackendError, one_line
from vsr_deploy.files import cache_folder, write_whole
from vsr_deploy.graph import lowering
from vsr_deploy.graph.opsets import use_old_sampling_names
from vsr_deploy.graph.stage_graph import all_nodes
from vsr_deploy.graph.writer import Shape

log = logging.getLogger(__name__)

KEPT_GRAPHS = 64  # in the cache: the stages of a few models, and their graphs for colour and tiles
# Their outputs' sizes depend on the data, so the host waits for the GPU within a run.
_UNCAPTURABLE = {"Compress", "If", "Loop", "NonMaxSuppression", "NonZero", "Scan", "Unique"}


@dataclass(frozen=True)
class Toolchain:
    package: str
    label: str  # the runtime's version and the GPU, as part of a file name
    compute_capability: str | None  # TensorRT-RTX's name for it
    gpu_index: int | None
    plugins: Path | None


@dataclass(frozen=True)
class Source:
    """A graph that has been through `lowering.name_everything`, and the range of its inputs' shapes."""

    name: str  # for progress and errors
    model: onnx.ModelProto
    smallest: list[Shape]
    largest: list[Shape]


class TooLargeError(BackendError):
    def __init__(self, message: str, excess: float) -> None:
        super().__init__(message)
        self.excess = excess  # the largest tensor's size, over the limit


def compile_graphs(sources: Sequence[Source], owner: str, toolchain: Toolchain, report: Report) -> list[bytes]:
    """The native code of each graph of the model `owner`.

    The cache keeps the latest. Both directions' flows are one graph, and so are all precisions' FP32 stages.
    """
    kept = cache_folder().resolve() / "stages"
    kept.mkdir(mode=0o700, parents=True, exist_ok=True)
    keys = []
    compiled: dict[str, bytes] = {}
    jobs: dict[str, dict[str, Any]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for source in sources:
            graph = _parser_input(source)
            key = _cache_key(source, graph, toolchain)
            keys.append(key)
            with suppress(FileNotFoundError):
                compiled[key] = (kept / key).read_bytes()
            if key not in compiled and key not in jobs:
                jobs[key] = _stage_job(source, graph, Path(folder, key))
        log.info("TensorRT builds %d of the %d graphs of %s", len(jobs), len(keys), owner)
        if jobs:
            _run_builder(list(jobs.values()), owner, toolchain, report)
        for key, job in jobs.items():
            compiled[key] = Path(job["engine"]).read_bytes()
    for key, code in compiled.items():
        write_whole(kept / key, code)
    _drop_oldest(kept)
    return [compiled[key] for key in keys]


def _parser_input(source: Source) -> bytes:
    if problem := lowering.quantisation_problem(source.model.graph):
        raise BackendError(f"TensorRT can't build stage {source.name!r}: {problem}: export it in floating point")
    model = onnx.ModelProto()
    model.CopyFrom(source.model)
    use_old_sampling_names(model.graph)
    return model.SerializeToString()


def _cache_key(source: Source, graph: bytes, toolchain: Toolchain) -> str:
    plugins = toolchain.plugins if lowering.count_plugins(source.model) else None
    settings = toolchain.label, source.smallest, source.largest, plugins
    return trust.digest([repr(settings), Path(builder_process.__file__), graph])


def _stage_job(source: Source, graph: bytes, stem: Path) -> dict[str, Any]:
    graph_file = stem.with_suffix(".onnx")
    graph_file.write_bytes(graph)
    return {
        "name": source.name,
        "graph": str(graph_file),
        "engine": str(stem.with_suffix(".engine")),
        "smallest": source.smallest,
        "largest": source.largest,
        "layers": expected_layers(source.model),
        "types": expected_types(source.model),
        "capturable": not any(node.op_type in _UNCAPTURABLE for node in all_nodes(source.model.graph)),
    }


def _drop_oldest(kept: Path) -> None:
    with suppress(FileNotFoundError):  # another build is tidying too
        oldest_first = sorted(kept.glob("[!.]*"), key=lambda path: path.stat().st_mtime)
        for path in oldest_first[:-KEPT_GRAPHS]:
            path.unlink()


def _environment(toolchain: Toolchain, links: Path) -> dict[str, str]:
    environment = dict(os.environ)
    if toolchain.gpu_index is not None:
        device = str(toolchain.gpu_index)
        if visible := environment.get("CUDA_VISIBLE_DEVICES"):
            device = visible.split(",")[toolchain.gpu_index]
        environment["CUDA_VISIBLE_DEVICES"] = device
    # At a plugin node the parser opens the runtime by its unversioned name, which the wheels lack, and aborts.
    spec = find_spec(f"{toolchain.package}_libs")
    if spec and spec.origin and sys.platform == "linux":
        for library in sorted(Path(spec.origin).parent.glob("lib*.so.*")):
            link = links / f"{library.name.split('.so.')[0]}.so"
            if not link.exists():
                link.symlink_to(library)
        environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, (str(links), os.environ.get("LD_LIBRARY_PATH"))))
    return environment


def _run_builder(stages: list[dict[str, Any]], owner: str, toolchain: Toolchain, report: Report) -> None:
    timings = cache_folder().resolve() / "timings"
    timings.mkdir(parents=True, exist_ok=True)
    job = {
        "package": toolchain.package,
        "compute_capability": toolchain.compute_capability,
        "plugins": toolchain.plugins and str(toolchain.plugins),
        "timing_cache": str(timings / f"{toolchain.label}.cache"),
        "stages": stages,
    }
    latest: dict[str, Any] = {"stage": stages[0]["name"], "activity": "checking", "output": ""}  # of each kind of news
    built = 0
    with tempfile.TemporaryDirectory() as links, tempfile.TemporaryFile("w+") as request:
        json.dump(job, request)
        request.seek(0)
        with subprocess.Popen(
            [sys.executable, "-P", builder_process.__file__],
            stdin=request,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_environment(toolchain, Path(links)),
            errors="replace",
        ) as process:
            try:
                for line in process.stdout or ():
                    if not line.startswith(builder_process.EVENT):
                        latest["output"] = line.strip() or latest["output"]
                        continue
                    event = json.loads(line.removeprefix(builder_process.EVENT))
                    latest |= event
                    if "parsed" in event:
                        log.info("TensorRT's parser makes %d layers of %s", event["layers"], event["parsed"])
                    if "built" in event:
                        built += 1
                    share = (built + event.get("share", 0)) / len(stages)
                    report(share, f"{latest['activity']} {latest['stage']}")
            except BaseException:
                process.kill()
                raise
    if process.returncode or built < len(stages):
        raise _failure(owner, latest, process.returncode)


def _failure(owner: str, latest: dict[str, Any], status: int) -> BackendError:
    cause = latest.get("error")
    if cause is None:
        cause = f"its builder stopped with status {status} ({latest['output']})"
    elif latest["output"].startswith("Vsr"):  # a plugin has given its own reason
        cause += f" {latest['output']}"
    cause = one_line(Exception(cause)).rstrip(".")
    if latest.get("at_start"):
        return BackendError(f"TensorRT can't build here, as {cause}. `vsr-deploy doctor` checks the driver and the GPU")
    message = f"TensorRT can't build stage {latest['stage']!r} of {owner}: {cause}"
    if "excess" in latest:
        return TooLargeError(message, latest["excess"])
    if says_out_of_memory(cause):
        return DeviceMemoryError(f"{message}. Give a smaller --max-size, and larger frames are tiled")
    return BackendError(f"{message}. Try --backend onnxruntime, which supports more operators")
