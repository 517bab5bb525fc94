"""Which backends work on this machine, and what would make the others work."""

from dataclasses import dataclass
from importlib.metadata import distributions

from vsr_deploy.backends import BACKENDS, create_backend
from vsr_deploy.errors import VsrError, install_command


@dataclass(frozen=True)
class BackendStatus:
    name: str
    available: bool
    version: str | None = None
    device: str | None = None
    precisions: tuple[str, ...] = ()
    problem: str | None = None
    install: str | None = None
    notes: tuple[str, ...] = ()
    hardware: str | None = None  # the GPU and its driver


def _onnxruntime_clash() -> str | None:
    """Its packages share one folder, so the last one installed overwrites parts of the others."""
    found = [name for name in ("onnxruntime", "onnxruntime-gpu") if any(distributions(name=name))]
    if len(found) < 2:
        return None
    return (
        f"{' and '.join(found)} are installed together, and overwrite each other: run pip uninstall {' '.join(found)}, "
        f"then {install_command('cuda')}"
    )


def _plugin_tools() -> str:
    from vsr_deploy.backends.nvidia import plugins

    try:
        return f"The plugins compile with {plugins.find_nvcc()} and the headers in {plugins.find_headers()}"
    except plugins.PluginsUnavailableError as error:
        return f"TensorRT builds without the plugins: {error}"


def _installation_notes(name: str) -> tuple[str, ...]:
    if name == "tensorrt":
        return (_plugin_tools(),)
    if name == "onnxruntime" and (clash := _onnxruntime_clash()):
        return (clash,)
    return ()


def _status(name: str) -> BackendStatus:
    entry = BACKENDS[name]
    if not entry.installed:
        install = install_command(entry.extra) if entry.extra else "pip install ."
        return BackendStatus(name, available=False, problem="not installed", install=install)
    notes = _installation_notes(name)
    try:
        backend = create_backend(name)
    except VsrError as error:
        return BackendStatus(name, available=False, problem=str(error), notes=notes)
    return BackendStatus(
        name,
        available=True,
        version=backend.version,
        device=backend.device,
        precisions=backend.precisions(),
        notes=(*notes, *backend.notes),
        hardware=backend.hardware,
    )


def backend_statuses() -> list[BackendStatus]:
    return [_status(name) for name in BACKENDS]
