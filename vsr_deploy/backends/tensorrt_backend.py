"""TensorRT 10, 11 and TensorRT-RTX: the NVIDIA path."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import msgspec
import onnx

from vsr_deploy import trust
from vsr_deploy.backends.base import Backend, DeviceMemoryError, Report, Size, silent
from vsr_deploy.backends.nvidia import plugins
from vsr_deploy.backends.nvidia.compiler import Source, TooLargeError, Toolchain, compile_graphs
from vsr_deploy.backends.nvidia.gpu import Gpu, cuda_index
from vsr_deploy.backends.nvidia.library import RTX, installed_package, load_library
from vsr_deploy.backends.nvidia.requirements import rtx_architectures, unmet_requirement, unserved_gpu
from vsr_deploy.backends.nvidia.runner import TensorRtSession
from vsr_deploy.bundle import Bundle, Manifest, Stage
from vsr_deploy.engine_record import EngineRecord, Precision, Program, compiled_name
from vsr_deploy.errors import BackendError, ModelError, UsageError, install_command
from vsr_deploy.graph import lowering
from vsr_deploy.graph.filter_taps import attributes
from vsr_deploy.graph.opsets import spell_sampling_for_tensorrt
from vsr_deploy.graph.stage_graph import all_nodes, input_shapes, lowered, read_graph

log = logging.getLogger(__name__)

OLDEST_TENSORRT = 10
DEFAULT_OUTPUT = 3840, 2160  # with no --max-size, an engine takes the frames that it enlarges to this
# TensorRT keeps only kernels that serve every size of its profile. From this side up, even the coarsest level of a
# flow's pyramid is wider than one pixel. A smaller frame gets stages that are compiled for its own size.
SMALLEST_SIDE = 32
_SHRINKING = 2  # what a frame's area is divided by when the builder runs out of memory
_SMALLEST_SHRUNK_SIDE = 128


def _rounded_up(size: Size, multiple: int) -> Size:
    width, height = size
    return width + -width % multiple, height + -height % multiple


def _largest_size(manifest: Manifest, max_size: Size | None) -> Size:
    if manifest.fixed_size:
        return manifest.fixed_size
    default = DEFAULT_OUTPUT[0] // manifest.scale, DEFAULT_OUTPUT[1] // manifest.scale
    return _rounded_up(max_size or default, manifest.size_multiple)


def _smallest_size(manifest: Manifest, largest: Size) -> Size:
    if manifest.fixed_size:
        return manifest.fixed_size
    width, height = (min(side, SMALLEST_SIDE) for side in largest)
    return _rounded_up((width, height), manifest.size_multiple)


def _shrunk(size: Size, area_divisor: float, multiple: int) -> Size:
    width, height = (max(int(side / area_divisor**0.5) // multiple, 1) * multiple for side in size)
    return width, height


def _has_sampling_fault(program: Program) -> bool:
    """Whether an engine of release 0.1.0 has a node that its parser may have got wrong.

    See Note [GridSample's modes]. That release asked for TensorRT-RTX 1.7 or later, whose parser is sound.
    """
    assert program.record
    if program.record.layers_checked or program.record.runtime_version.startswith("rtx-"):
        return False
    for stage in program.bundle.manifest.stages:
        for node in all_nodes(read_graph(program.graph_file(stage), stage).graph):
            if node.op_type == "GridSample" and attributes(node).get("mode") in (b"linear", b"cubic"):
                return True
    return False


class TensorRtBackend(Backend):
    name = "tensorrt"
    compiles = True
    runs_own_graphs = True
    shares_scratch = True

    def __init__(self, device: str | None = None, compute_capability: str | None = None) -> None:
        """With a compute capability it builds for that GPU, and runs only if that is the one here."""
        index = cuda_index(device)
        if index is None:
            raise BackendError(f"tensorrt runs on --device cuda or cuda:N, not {device!r}")
        super().__init__(f"cuda:{index}")
        self.is_named = compute_capability is not None
        package = installed_package(prefers_rtx=self.is_named)
        self.gpu = self._usable_gpu(index, package)
        self.library = load_library(package)
        self.package = self.library.package
        self.version = self._version()
        self.architecture = self._architecture(compute_capability)
        self.can_run = self.gpu is not None and self.gpu.architecture == self.architecture
        self.target = f"sm_{self.architecture}"
        if self.gpu and self.package != RTX:  # TensorRT tunes an engine for one model of GPU
            self.target += f" ({self.gpu.name})"
        if self.gpu:
            self.hardware = self.gpu.describe()
        self._plugin_problem: str | None = None
        log.info("TensorRT %s for %s, on %s", self.version, self.target, self.hardware or "no GPU")

    def _usable_gpu(self, index: int, package: str) -> Gpu | None:
        """None only where the build is for a named GPU, which needs none."""
        try:
            gpu = Gpu(index)
        except BackendError as error:
            problem = f"{error}: use --backend openvino, or build for another machine's GPU with --compute-capability"
        else:
            unmet = unmet_requirement(gpu, package) or unserved_gpu(gpu, load_library(package).trt)
            if unmet is None:
                return gpu
            problem = unmet
        if self.is_named:
            return None
        raise BackendError(f"tensorrt can't run here, as {problem}")

    def _version(self) -> str:
        number = self.library.trt.__version__
        if self.package == RTX:
            return f"rtx-{number}"
        if int(number.split(".")[0]) < OLDEST_TENSORRT:
            raise BackendError(f"TensorRT {number} is too old: run {install_command('tensorrt')}")
        return number

    def _architecture(self, compute_capability: str | None) -> int:
        if compute_capability is None:
            assert self.gpu
            return self.gpu.architecture
        if self.package != RTX:
            raise BackendError(f"--compute-capability needs TensorRT-RTX: run {install_command('tensorrt-rtx')}")
        known = rtx_architectures(self.library.trt)
        if compute_capability not in known:
            raise UsageError(f"unknown compute capability {compute_capability!r}. Choose from: {', '.join(known)}")
        return known[compute_capability]

    def precisions(self) -> tuple[Precision, ...]:
        return "fp16", "fp32", "int8"

    def free_memory(self) -> int | None:
        return self.gpu.free_memory() if self.gpu else None

    def real_size(self, program: Program) -> Size | None:
        if self.can_run and program.record:
            return program.record.max_size
        return None

    def _plugins(self) -> Path | None:
        if self._plugin_problem is None:
            try:
                if self.gpu:
                    plugins.require_driver_for_nvcc(self.gpu.cuda_version)
                return plugins.library(self.version, self.architecture)
            except plugins.PluginsUnavailableError as error:
                self._plugin_problem = str(error)
        return None

    def graph(self, bundle: Bundle, stage: Stage) -> onnx.ModelProto:
        model = read_graph(bundle.stage_file(stage), stage)
        if lowering.wants_plugins(model):
            if self._plugins():
                return lowered(model, lowering.TABLE_WITH_PLUGINS)
            self.note(f"Building from standard operators, without the plugins: {self._plugin_problem}")
        return lowered(model, lowering.TABLE_WITHOUT_PLUGINS)

    def _compile(self, sources: Sequence[Source], owner: str, report: Report = silent) -> list[bytes]:
        uses_plugins = any(lowering.count_plugins(source.model) for source in sources)
        toolchain = Toolchain(
            package=self.package,
            label=re.sub(r"[^\w.]+", "-", f"{self.version} {self.target}").strip("-"),
            compute_capability=f"SM{self.architecture}" if self.is_named else None,
            gpu_index=self.gpu.index if self.gpu else None,
            plugins=self._plugins() if uses_plugins else None,
        )
        return compile_graphs(sources, owner, toolchain, report)

    def _compile_stages(self, program: Program, smallest: Size, largest: Size, report: Report) -> dict[str, bytes]:
        manifest = program.bundle.manifest
        sources = []
        for stage in manifest.stages:
            specs = [manifest.tensors[read.tensor] for read in stage.inputs]
            source = Source(
                name=stage.name,
                model=read_graph(program.graph_file(stage), stage),
                smallest=[spec.shape(smallest[1], smallest[0]) for spec in specs],
                largest=[spec.shape(largest[1], largest[0]) for spec in specs],
            )
            sources.append(source)
        compiled = self._compile(sources, manifest.name, report)
        return {stage.name: code for stage, code in zip(manifest.stages, compiled, strict=True)}

    def compile_own_graphs(self, models: Sequence[onnx.ModelProto]) -> list[bytes]:
        sources = []
        for model in models:
            lowering.name_everything(model.graph)
            shapes = input_shapes(model)
            sources.append(Source(model.graph.name, model, shapes, shapes))
        return self._compile(sources, "this job")

    def _compile_largest(self, program: Program, report: Report) -> tuple[Size, dict[str, bytes]]:
        """For the size that was asked for. With none asked for, for the default or as much of it as fits."""
        assert program.record
        manifest = program.bundle.manifest
        may_shrink = program.record.max_size is None and manifest.fixed_size is None
        largest = _largest_size(manifest, program.record.max_size)
        while True:
            try:
                return largest, self._compile_stages(program, _smallest_size(manifest, largest), largest, report)
            except TooLargeError as error:
                smaller = _shrunk(largest, error.excess, manifest.size_multiple)
                if not may_shrink or smaller == largest:
                    way_out = f"give --max-size {smaller[0]}x{smaller[1]} or less, and larger frames are tiled"
                    raise BackendError(f"{error}: {way_out}") from None
            except DeviceMemoryError:
                smaller = _shrunk(largest, _SHRINKING, manifest.size_multiple)
                if not may_shrink or min(smaller) < _SMALLEST_SHRUNK_SIDE:
                    raise
            log.info("%dx%d is too large to build for, so the limit becomes %dx%d", *largest, *smaller)
            largest = smaller

    def build(self, program: Program, folder: Path, report: Report) -> EngineRecord:
        assert program.record
        manifest = program.bundle.manifest
        plugin_nodes = 0
        for stage in manifest.stages:
            model = read_graph(program.graph_file(stage), stage)
            spell_sampling_for_tensorrt(model)
            lowering.name_everything(model.graph)
            plugin_nodes += lowering.count_plugins(model)
            onnx.save_model(model, program.graph_file(stage))
        largest, compiled = self._compile_largest(program, report)
        for stage in manifest.stages:
            (folder / compiled_name(stage)).write_bytes(compiled[stage.name])
            trust.remember("built", trust.digest([compiled[stage.name]]))
        return msgspec.structs.replace(
            program.record,
            min_size=_smallest_size(manifest, largest),
            max_size=largest,
            target=self.target,
            plugins=plugins.source_digest() if plugin_nodes else None,
            layers_checked=True,
        )

    def _read_compiled(self, program: Program) -> dict[str, bytes]:
        """The stages' native code. What is checked is what is loaded, not a file that may change in between."""
        record = program.record
        bundle = program.bundle
        if record is None or record.max_size is None:
            raise ModelError("is not compiled for TensorRT")
        if _has_sampling_fault(program):
            raise ModelError(
                "was built in a way that can warp frames wrongly (run `vsr-deploy build-engine` on it to fix that)"
            )
        if record.runtime_version != self.version:
            raise ModelError(f"was built with TensorRT {record.runtime_version!r}, and this is {self.version!r}")
        if record.target != self.target:
            raise ModelError(f"was built for {record.target!r}, and this GPU is {self.target!r}")
        try:
            compiled = {stage.name: bundle.file(compiled_name(stage)).read_bytes() for stage in bundle.manifest.stages}
        except ModelError:
            raise ModelError("lacks a compiled stage") from None
        is_own = all(trust.is_known("built", trust.digest([code])) for code in compiled.values())
        if not (is_own or program.trusted):
            raise ModelError("holds native code that you didn't build (--trust-engine would load it)")
        if record.plugins not in (None, plugins.source_digest()):
            raise ModelError("was built with other plugins")
        if record.plugins and not self._plugins():
            raise ModelError(f"needs the plugins, and {self._plugin_problem}")
        return compiled

    def why_rebuild(self, program: Program) -> str | None:
        try:
            self._read_compiled(program)
        except ModelError as error:
            return str(error)
        return None

    def _stages_for(self, program: Program, height: int, width: int) -> dict[str, bytes]:
        folder = program.bundle.folder
        try:
            compiled = self._read_compiled(program)
        except ModelError as error:
            raise ModelError(f"{folder} {error}: run `vsr-deploy build-engine` on it") from None
        assert program.record and program.record.max_size
        most_width, most_height = program.record.max_size
        if width > most_width or height > most_height:
            raise BackendError(
                f"{folder} takes frames up to {most_width}x{most_height}, not {width}x{height}: give a smaller --tile, "
                "or build it with a larger --max-size"
            )
        least_width, least_height = program.record.min_size or (1, 1)
        if width < least_width or height < least_height:
            log.info("%dx%d is below the engine's smallest size, so its stages are compiled for it", width, height)
            return self._compile_stages(program, (width, height), (width, height), silent)
        return compiled

    def open(self, program: Program, height: int, width: int) -> TensorRtSession:
        if not (self.gpu and self.can_run):
            raise BackendError(f"this machine has no {self.target} GPU to run {program.bundle.folder} on")
        compiled = self._stages_for(program, height, width)
        manifest = program.bundle.manifest
        plugin_library = self._plugins() if program.record and program.record.plugins else None
        session = TensorRtSession(self.library, self.gpu, self.compile_own_graphs, manifest, height, width)
        try:
            session.load_stages(manifest.stages, compiled, plugin_library)
        except BaseException:
            session.close()
            raise
        return session
