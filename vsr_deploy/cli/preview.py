"""`vsr-deploy preview`."""

import copy
import os
import sys
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vsr_deploy.cli import values
from vsr_deploy.cli.console import Console, table, with_console
from vsr_deploy.cli.options import COMPLETE_MODEL, PATH
from vsr_deploy.cli.pages import check_page_name, write_page
from vsr_deploy.cli.upscale import upscale
from vsr_deploy.runtime.model_names import canonical_name_or_bundle

if TYPE_CHECKING:
    from vsr_deploy.preview.builder import Preview

# Every other option of `upscale` is taken too, and is passed on to the commands that the page offers.
_NOT_PASSED_ON = {"start", "duration", "steady", "every", "segment_seconds", "workers", "cluster"}
_TYPED_FLAGS = "vsr_deploy.typed_flags"  # their key in the context's `meta`


def _centre(text: str) -> tuple[float, float]:
    across, down = (float(number) / 100 for number in values.groups(r"([\d.]+)%?[,:x] ?([\d.]+)%?", text))
    if max(across, down) > 1:
        raise ValueError(text)
    return across, down


def _times(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> tuple[float, ...]:
    return tuple(values.TIME(context, parameter, text) for text in texts)


@click.command(short_help="Compare the models on a few moments of a video.")
@click.argument("source", metavar="IN", type=click.Path(readable=False, allow_dash=True))
@click.option(
    "--model",
    metavar="NAME|PATH",
    multiple=True,
    shell_complete=COMPLETE_MODEL,
    help="A model to show. Repeat it for more. "
    "Default: the shipped models for everyday video, and any that `models get` has downloaded.",
)
@click.option("--at", metavar="TIME", multiple=True, callback=_times, help="A moment to show. Repeat it for more.")
@click.option(
    "--centre",
    "--center",
    metavar="X,Y",
    callback=values.parsed_by(_centre, "50,30"),
    help="The part of the picture to show, in percent from the left and the top. Default: the most detailed part.",
)
@click.option(
    "--output", metavar="PAGE", type=PATH, help="The page to write. Default: preview.html, numbered if that exists."
)
@click.option("--overwrite", is_flag=True, help="Replace the page if it exists.")
@click.option("--no-open", is_flag=True, help="Don't open the page in a browser.")
@with_console
def preview(
    console: Console,
    source: str,
    model: tuple[str, ...],
    at: tuple[float, ...],
    centre: tuple[float, float] | None,
    output: Path | None,
    overwrite: bool,
    no_open: bool,
    **options: Any,
) -> None:
    """Compare the models side by side on a few moments of IN, before you upscale the whole video.

    This writes an HTML page and opens it. For each model, the page estimates the time and the file size for the whole
    video, and gives the command to run. --backend and the options after it belong to `upscale`, and are added to that
    command.

    \b
    Examples:
      vsr-deploy preview film.mkv --preset tv
      vsr-deploy preview tape.avi --aspect 4:3 --crop auto --at 5:00 --model restore --model fast
    """
    output = output or _default_page(overwrite)
    check_page_name(output, overwrite)
    from vsr_deploy import api
    from vsr_deploy.preview import builder, page

    flags = tuple(click.get_current_context().meta.get(_TYPED_FLAGS, ()))
    models = tuple(map(canonical_name_or_bundle, model))
    order = builder.Order(source, api.checked_options(options, api.UpscaleOptions), flags, models, at, centre)
    with console.progress("Previewing") as show:
        result = builder.make_preview(order, show)
    write_page(output, page.render(result))
    _print(console, result, output)
    if no_open or console.as_json or not _open_in_browser(output):
        console.say(f"Wrote {output}: open it in a browser")
    else:
        console.say(f"Wrote {output}, and opened it in your browser")


def _remembering(option: click.Option) -> click.Option:
    """A copy that also keeps its value as it was typed."""

    def remember(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
        if context.get_parameter_source(option.name or "") is click.core.ParameterSource.COMMANDLINE:
            flags = context.meta.setdefault(_TYPED_FLAGS, [])
            for each in value if option.multiple else [value]:
                flags.append(option.secondary_opts[0] if each is False else option.opts[0])
                if not option.is_flag:
                    flags.append(str(each))
        return option.callback(context, parameter, value) if option.callback else value

    twin = copy.copy(option)
    twin.callback = remember
    return twin


_TAKEN = _NOT_PASSED_ON | {parameter.name for parameter in preview.params}
preview.params += [
    _remembering(option) for option in upscale.params if isinstance(option, click.Option) and option.name not in _TAKEN
]


def _default_page(overwrite: bool) -> Path:
    """An earlier preview may still be open beside the new one, so it is kept."""
    path = Path("preview.html")
    numbers = count(2)
    while path.exists() and not overwrite:
        path = Path(f"preview-{next(numbers)}.html")
    return path


def _open_in_browser(page: Path) -> bool:
    """Without a desktop, `webbrowser` would start a text browser in this terminal."""
    if sys.platform in ("win32", "darwin"):
        has_desktop = "SSH_CONNECTION" not in os.environ
    else:
        has_desktop = bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    if not has_desktop:
        return False
    import webbrowser

    return webbrowser.open(page.resolve().as_uri())


def _print(console: Console, result: "Preview", output: Path) -> None:
    from vsr_deploy.jobs.forecast import rough_duration
    from vsr_deploy.preview.page import rough_size

    for finding in result.findings:
        console.say(finding.text)
    for warning in result.warnings:
        console.warn(warning)
    models = []
    rows = []
    for candidate in result.candidates:
        seconds, size = candidate.estimate
        encoding = candidate.job.encoding
        forecast = {"seconds": round(seconds, 1), "bytes": size, "width": encoding.width, "height": encoding.height}
        models.append({"model": candidate.model, **forecast, "command": candidate.command})
        rows.append([rough_duration(seconds), rough_size(size), candidate.command])
    fields = {
        "page": output,
        "times": result.times,
        "chosen": result.chosen,
        "models": models,
        "findings": [finding.text for finding in result.findings],
        "warnings": result.warnings,
    }
    console.result(fields, table(["time", "size", "command"], rows))
