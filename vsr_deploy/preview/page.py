"""A preview as one HTML page, on the viewer that `compare` uses."""

import re
from pathlib import Path

from vsr_deploy.jobs.forecast import rough_duration
from vsr_deploy.preview.builder import Candidate, Preview
from vsr_deploy.preview.commands import as_argument, command
from vsr_deploy.preview.rendering import Size, frame_size
from vsr_deploy.quality.page.markup import Children, Html, document, element
from vsr_deploy.quality.page.moments import LANCZOS
from vsr_deploy.quality.page.viewer import Version, copyable, viewer
from vsr_deploy.video.input.damage import clock_time

_LOOKS = {
    "restore": "Removes noise and compression blocks, and sharpens edges. Faint texture can be lost.",
    "restore-large": "Like restore, with a larger network. It is meant for a GPU.",
    "cartoon": "For drawn animation: sharp lines and clean, flat colour.",
    "general": "The most faithful to clean video. It doesn't remove noise or compression blocks.",
    "fast": "Nearly the look of general, in much less time.",
    "realesrgan": "Real-ESRGAN: smooth surfaces and sharp edges. It redraws skin and letters.",
    "realesrgan-anime": "Real-ESRGAN for animation: flat areas and clean lines.",
}
_LANCZOS_LOOK = "The video as it is, enlarged with no model. This is about what a good player or television shows now."
_TYPED_WORDS = re.compile(r"(vsr-deploy models get [\w-]+|--(?:model|crop|aspect|preset) [\w:-]*\w|--[a-z][a-z-]+)")


def rough_size(size: int) -> str:
    """To two figures."""
    rounded = float(f"{size:.2g}")
    for unit, factor in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6):
        if rounded >= factor:
            return f"{rounded / factor:g} {unit}"
    return f"{rounded / 1e3:g} kB"


def _sentence(text: str) -> Children:
    """With the options in it set as code."""
    parts = _TYPED_WORDS.split(f"{text}.")
    return [element("code", part) if index % 2 else part for index, part in enumerate(parts)]


def _version(candidate: Candidate, is_chosen: bool, usual_size: Size) -> Version:
    figures = {
        "Time": f"about {rough_duration(candidate.estimate.seconds)}",
        "File": f"about {rough_size(candidate.estimate.bytes)}",
    }
    if frame_size(candidate.job) != usual_size:
        figures["Picture"] = "{}×{}".format(*frame_size(candidate.job))
    items = (element("div", element("dt", name), element("dd", value)) for name, value in figures.items())
    details = [
        element("p", _LOOKS.get(candidate.model, f"{candidate.job.network.announcement}."), class_="note"),
        element("dl", items, class_="figures"),
        copyable(candidate.command),
    ]
    return Version(candidate.model, candidate.model, details, "default" if is_chosen else None)


def _findings(preview: Preview) -> list[Html]:
    items = (element("li", _sentence(each.text), class_=bool(each.advice) and "advice") for each in preview.findings)
    parts = [element("h2", "What was found"), element("ul", items, id="findings")]
    if advice := [word for finding in preview.findings for word in finding.advice]:
        order = preview.order
        again = command(["preview", as_argument(order.source), *order.flags, *advice])
        parts += [element("p", "To preview again with those changes, run:", class_="note"), copyable(again)]
    return parts


def render(preview: Preview) -> bytes:
    candidates = preview.candidates
    source = candidates[0].job.source
    size = frame_size(candidates[0].job)
    name = Path(preview.order.source).absolute().name
    versions = [Version(LANCZOS, "Lanczos", element("p", _LANCZOS_LOOK, class_="note"))]
    versions += (_version(candidate, candidate.model == preview.chosen, size) for candidate in candidates)
    how = (
        "Times and sizes are estimates for the whole video on this machine. "
        "Copy a command, and run it in the folder where you ran preview."
    )
    title = [element("h2", "Pick the look that you like"), element("p", how, class_="note")]
    title += (element("p", _sentence(f"Warning: {warning}"), class_="warning") for warning in preview.warnings)
    length = clock_time(preview.length).rpartition(".")[0]
    return document(
        f"Preview of {name}",
        name,
        f"{length} long, from {source.width}×{source.height} to {size[0]}×{size[1]}",
        (),
        viewer(versions, preview.moments, candidates[0].model, title, _findings(preview)),
    )
