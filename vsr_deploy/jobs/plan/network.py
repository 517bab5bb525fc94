"""How the model runs in a job: its chunks, its tiles, and the frames that it needs around a segment."""

from vsr_deploy.bundle import Manifest
from vsr_deploy.inference.scheduler import Chunking
from vsr_deploy.jobs.analysis import Analysis
from vsr_deploy.jobs.plan import memory
from vsr_deploy.jobs.plan.model import MODEL_FOR_ANIMATION
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.store.job import Network
from vsr_deploy.runtime.loader import Loaded
from vsr_deploy.video.output.formats import Encoding
from vsr_deploy.video.source import Source

# Frames that a segment runs before its own, to build up recurrent state. The state then is close to that of an unbroken
# run, but not equal: on the sample clip the pictures agree to about 47 dB for `fast` ×2, and 60 dB for `restore` ×2.
WARM_UP = 10


def plan_network(request: Request, analysis: Analysis, loaded: Loaded, encoding: Encoding) -> tuple[Network, list[str]]:
    """Also returns any warning that memory is short."""
    options = request.options
    upscaler = loaded.upscaler
    width, height = _largest_frame(analysis.source, encoding)
    output = memory.Output(encoding.width * encoding.height, encoding.pixels.family == "rgb", encoding.working_bytes)
    estimate = memory.Estimate(upscaler, height, width, output)
    chunking, tile, warnings = memory.fit(estimate, options.tile, options.max_memory)
    frames_before, frames_after = temporal_reach(upscaler.manifest, chunking)
    network = Network(
        backend=upscaler.backend.name,
        device=upscaler.backend.device,
        precision=upscaler.program.precision,
        announcement=loaded.announcement().splitlines()[0],
        chunk=chunking.chunk,
        lookahead=chunking.lookahead,
        tile=tile,
        frames_before=frames_before,
        frames_after=frames_after,
        memory=round(estimate(chunking, tile)),
        strength=options.strength,
        reuse=reuse_for(upscaler.manifest, options.reuse),
        sharpen=options.sharpen,
        grain=options.grain,
    )
    return network, warnings


def reuse_for(manifest: Manifest, asked: bool | None) -> bool | None:
    if asked is None and manifest.name == MODEL_FOR_ANIMATION:
        return True
    return asked


def _largest_frame(source: Source, encoding: Encoding) -> tuple[int, int]:
    """The width and height that the network sees. Pixels are turned before it, unless the container keeps the turn."""
    width, height = source.largest
    width, height = encoding.crop.scaled(width / source.width, height / source.height).inner_size(width, height)
    if source.turn.transpose and not encoding.display_matrix:
        return height, width
    return width, height


def temporal_reach(manifest: Manifest, chunking: Chunking) -> tuple[int, int]:
    """How many frames before and after a segment bear on its pictures."""
    before = after = 0
    for stage in manifest.stages:
        offsets = [0, *(read.offset for read in stage.inputs if read not in stage.state_inputs)]
        before -= min(offsets)
        after += max(offsets)
    if any(stage.state_inputs and not stage.runs_backwards for stage in manifest.stages):
        before = max(before, WARM_UP)
    if any(stage.runs_backwards for stage in manifest.stages):
        after = max(after, chunking.lookahead)
    return before, after
