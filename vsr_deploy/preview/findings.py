"""What the page says of the input, and the options that it suggests."""

import dataclasses
from typing import NamedTuple

from vsr_deploy.jobs.analysis import Analysis
from vsr_deploy.jobs.framing import settle_framing
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.sizes import aspect_hint
from vsr_deploy.jobs.request import Request
from vsr_deploy.runtime.loader import DEFAULT_MODEL
from vsr_deploy.runtime.sources import fetched_bundle
from vsr_deploy.video.analysis.scan_type import describe_scan
from vsr_deploy.video.source import Source
from vsr_deploy.video.timeline import Timeline


class Finding(NamedTuple):
    text: str  # one or more sentences, without the last full stop
    advice: tuple[str, ...] = ()  # options that would act on it


def scan_finding(timeline: Timeline, options: Options) -> Finding:
    """From samples, so a short part of another kind may be missed. The job itself looks at every frame."""
    if options.deinterlace == "off":
        return Finding("The video is left as it is, even if it is interlaced (--deinterlace off)")
    if len({stretch.kind for stretch in timeline.stretches}) > 1:
        return Finding("The video mixes telecined, interlaced or progressive parts, and each is handled separately")
    return Finding(describe_scan(timeline) or "The video is not interlaced")


def border_findings(request: Request, analysis: Analysis) -> list[Finding]:
    """With --crop, the job's own notes tell."""
    if request.options.crop is not None:
        return []
    source = analysis.source
    crop = settle_framing(source, request.origin, dataclasses.replace(request.options, crop="auto")).crop
    if crop == analysis.crop:
        return []
    width, height = crop.inner_size(source.width, source.height)
    if source.turn.transpose:
        width, height = height, width
    text = f"The picture has borders: --crop auto cuts them off, which leaves {width}×{height}"
    return [Finding(text, ("--crop", "auto"))]


def note_findings(notes: tuple[str, ...], source: Source, options: Options) -> list[Finding]:
    """What `upscale` would say as it starts."""
    hint = aspect_hint(source, options)
    return [Finding(note, ("--aspect", "4:3") if note == hint else ()) for note in notes]


def television_findings(options: Options, warnings: list[str]) -> list[Finding]:
    is_said_already = any("--preset tv" in warning for warning in warnings)
    if options.preset or options.codec or options.lossless or options.container or is_said_already:
        return []
    return [Finding("For a file that plays on a television, add --preset tv to the command")]


def download_findings(shipped_choice: str) -> list[Finding]:
    """Real-ESRGAN redraws a picture, which helps degraded video, and does clean video harm."""
    name = "realesrgan-anime" if shipped_choice == "cartoon" else "realesrgan"
    if shipped_choice == DEFAULT_MODEL or fetched_bundle(name):
        return []
    return [
        Finding(
            "Real-ESRGAN often looks better on cartoons, faces and buildings, and is much slower. "
            f"To see it here too, first run vsr-deploy models get {name}"
        )
    ]
