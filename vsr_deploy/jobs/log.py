"""What a job writes to the log: each choice of its plan with the reason, and where the time went."""

import logging
from collections import Counter
from collections.abc import Sequence

from vsr_deploy.backends.base import cpu_threads
from vsr_deploy.inference.upscaler import Upscaler
from vsr_deploy.jobs.options import Options, flag
from vsr_deploy.jobs.store.job import Job, Outcome
from vsr_deploy.resources import cores

logger = logging.getLogger(__name__)


def log_plan(job: Job, upscaler: Upscaler, options: Options) -> None:
    if logger.isEnabledFor(logging.INFO):
        _log_model(job, upscaler, options)
        _log_schedule(job, upscaler, options)
        _log_encoder(job, options)


def _why(options: object, *names: str, otherwise: str) -> str:
    """The first of these flags that was given, or else the reason for the default."""
    for name in names:
        if getattr(options, name) not in (None, False):
            return flag(name)
    return otherwise


def _log_model(job: Job, upscaler: Upscaler, options: Options) -> None:
    network = job.network
    manifest = upscaler.manifest
    name_reason = _why(options.model, "model", otherwise="chosen, as no --model was given")
    default = f"the default for {job.source.height} lines, or its own"
    scale_reason = _why(options, "scale", "size", "preset", otherwise=default)
    logger.info("model: %s (%s) at ×%d (%s)", manifest.name, name_reason, manifest.scale, scale_reason)

    is_engine = upscaler.program.record is not None
    default = "the engine's" if is_engine else "the default for the device"
    logger.info(
        "backend: %s on %s (%s)", network.backend, network.device, _why(options.model, "backend", otherwise=default)
    )
    default = "the engine's" if is_engine else "the backend's default for this model and machine"
    logger.info("precision: %s (%s)", network.precision, _why(options.model, "precision", otherwise=default))

    if network.device == "cpu":
        threads = cpu_threads() or cores()
        reason = "one for each core" if threads == cores() else "VSR_DEPLOY_THREADS"
        logger.info(
            "threads: up to %d for the network (%s), and %d for the encoder", threads, reason, job.encoding.threads
        )


def _log_schedule(job: Job, upscaler: Upscaler, options: Options) -> None:
    network = job.network
    if network.tile:
        reason = _why(options, "tile", otherwise="a whole frame would take too much memory")
        logger.info("tiles: %d pixels a side (%s)", network.tile, reason)
    else:
        logger.info("tiles: not needed, as a whole frame fits in memory")
    if network.reuse:
        logger.info(
            "reuse: unchanged pictures are computed once (%s)", _why(options, "reuse", otherwise="the model's default")
        )
    if network.sharpen or network.grain:
        logger.info("finish: --sharpen %g, and --grain %g", network.sharpen, network.grain)
    if any(stage.runs_backwards for stage in upscaler.manifest.stages):
        logger.info("chunks: %d frames (the most that fit), with %d of lookahead", network.chunk, network.lookahead)
    logger.info(
        "segments: %d (%s), each with %d frames of warm-up",
        len(job.segments),
        _why(options, "segment_seconds", otherwise="by the video's length"),
        network.frames_before,
    )


def _log_encoder(job: Job, options: Options) -> None:
    encoding = job.encoding
    default = f"the default for this input in {encoding.container}"
    reason = _why(options, "lossless", "codec", "preset", otherwise=default)
    settings = [f"{encoding.width}×{encoding.height} {encoding.pixels.planar_name}"]
    if encoding.preset is not None:
        settings.append(f"preset {encoding.preset}")
    if encoding.crf is not None:
        settings.append(f"CRF {encoding.crf:g}")
    settings += (f"{name}={value}" for name, value in encoding.tuning)
    logger.info("encoder: %s (%s), %s", encoding.codec, reason, ", ".join(settings))


def log_time_spent(outcomes: Sequence[Outcome]) -> None:
    """The stages overlap, each on its own thread, so the largest is the one to speed up. Resumed segments count too."""
    frames = sum(outcome.frames for outcome in outcomes)
    seconds: Counter[str] = Counter()
    for outcome in outcomes:
        seconds.update(outcome.seconds)
    for activity, total in seconds.most_common():
        logger.info("time: %s took %.2f s, or %.1f ms a frame", activity, total, 1000 * total / max(frames, 1))
