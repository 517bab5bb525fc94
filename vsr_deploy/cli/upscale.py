"""`vsr-deploy upscale`. Each option goes to the API under its own name."""

import dataclasses
import sys
from typing import TYPE_CHECKING, Any

import click

from vsr_deploy.cli import values
from vsr_deploy.cli.console import Console, with_console
from vsr_deploy.cli.job_console import run_job
from vsr_deploy.cli.options import model_options
from vsr_deploy.errors import UsageError

if TYPE_CHECKING:
    from vsr_deploy import Result, Summary
    from vsr_deploy.runtime.loader import ModelRequest

_NAME = click.Path(readable=False, allow_dash=True)  # for completion: the job reports a bad name itself


@click.command()
@click.argument("source", metavar="IN", type=_NAME)
@click.argument("output", metavar="OUT", type=_NAME)
# The model
@model_options(
    "A shipped name, bundle, engine or ONNX file. "
    "Default: the newest in engines/, else restore for worn video and general for clean."
)
@click.option("--strength", default=1.0, metavar="0..1", help="0 leaves the grain, and 1 cleans fully. Default: 1.")
@click.option(
    "--reuse/--no-reuse", default=None, help="Compute a held drawing once, and keep it still. Default: on for cartoon."
)
@click.option("--tile", type=int, metavar="N", help="Work in tiles of N×N input pixels.")
# The finish
@click.option("--sharpen", default=0.0, metavar="0..1", help="Firm up edges and lines, with no halos. Default: 0.")
@click.option("--grain", default=0.0, metavar="0..1", help="Add fine grain, if the result looks waxy. Default: 0.")
# The input
@click.option("--start", metavar="TIME", callback=values.TIME, help="Begin here, as 90 or 1:30.")
@click.option("--duration", metavar="TIME", callback=values.TIME, help="Stop after so long.")
@click.option("--deinterlace", type=click.Choice(["auto", "on", "off"]), default="auto", help="Default: auto.")
@click.option(
    "--deinterlace-rate",
    type=click.Choice(["field", "frame"]),
    default="field",
    help="field turns 25i into 50p. frame gives 25p, in half the time. Default: field.",
)
@click.option("--fps", metavar="RATE", callback=values.RATE, help="Of pictures. Default: 25.")
@click.option("--crop", metavar="auto|W:H:X:Y", callback=values.CROP, help="Cut off borders, or all but this part.")
@click.option("--aspect", metavar="W:H", callback=values.ASPECT, help="IN's true shape, if its flag is wrong: 4:3.")
# The output's size
@click.option(
    "--scale",
    metavar="N",
    callback=values.SCALE,
    help="Any factor. Default: 4 up to 540 lines and 2 above, or the model's own.",
)
@click.option("--size", metavar="WxH", callback=values.SIZE, help="Or x1080, 1920x, 1080p or 4k.")
@click.option("--pad", is_flag=True, help="Fill --size with black borders, and keep the pixels square.")
# The encoder and the container
@click.option(
    "--preset",
    metavar="NAME",
    help="tv, web, archive or edit. It sets the container, codecs and size together, and other options win over it.",
)
@click.option("--container", metavar="NAME", help="mp4, mkv, mov or webm, where OUT is a folder.")
@click.option("--audio-codec", metavar="NAME", help="aac, ac3, eac3, mp3, opus, flac, pcm, copy or none.")
@click.option("--codec", metavar="NAME", help="h264, hevc, av1, vp9, prores, ffv1, or h264_nvenc and its kin.")
@click.option("--crf", type=float, metavar="N", help="Quality: lower is better and larger.")
@click.option("--encoder-preset", metavar="NAME", help="The encoder's speed, such as slow; for ProRes its profile.")
@click.option(
    "--encoder-option",
    "encoder_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=values.key_value_pairs,
    help="One of FFmpeg's options for the encoder, such as tune=film. Repeat it for more.",
)
@click.option("--lossless", is_flag=True, help="Write FFV1 in the input's own pixel format.")
@click.option("--drop-unsupported", is_flag=True, help="Leave out streams that OUT can't hold, instead of refusing.")
# How the job runs
@click.option("--max-memory", metavar="SIZE", callback=values.MEMORY, help="Default: from what is free.")
@click.option("--segment-seconds", type=float, metavar="S", help="How much video a stopped job can lose.")
@click.option("--workers", type=int, metavar="N", help="Spread the segments over N processes, which share the GPUs.")
@click.option("--cluster", metavar="ADDRESS", help="Spread them over the workers of this Dask scheduler.")
@click.option("--overwrite", is_flag=True, help="Replace OUT if it exists.")
@with_console
def upscale(console: Console, source: str, output: str, request: "ModelRequest", **options: Any) -> None:
    """Upscale IN to OUT, and carry over its sound, subtitles and all else.

    IN is a video, a folder of videos, a folder of pictures, or - for Y4M on stdin. OUT ends in .mp4, .mkv,
    .mov, .webm or .y4m, or is a folder, a name like frames/%06d.png, or - for Y4M on stdout.

    A job that was stopped goes on when the same command is run again.

    \b
    Examples:
      vsr-deploy upscale in.mp4 out.mp4
      vsr-deploy upscale old/ new/ --preset tv
      vsr-deploy upscale tape.avi excerpt.mkv --start 5:00 --duration 10
    """
    from vsr_deploy import api
    from vsr_deploy.jobs.batch import is_folder_run

    if output == "-" and console.as_json:
        raise UsageError("--json and the video can't both go to stdout")
    options |= dataclasses.asdict(request)
    wants_video = any(options[name] for name in ("fps", "container", "preset"))
    if is_folder_run(source, output, wants_video):
        _print_summary(console, run_job(console, api.upscale_folder, source, output, **options))
    else:
        _print_result(console, run_job(console, api.upscale, source, output, **options))


def _print_result(console: Console, result: "Result") -> None:
    size = f"{result.width}×{result.height}"
    frames = "1 frame" if result.frames == 1 else f"{result.frames} frames"
    console.say(f"Wrote {result.output}: {size}, {frames}, {result.codec}, {result.seconds:.0f} s")
    console.result(dataclasses.asdict(result))


def _print_summary(console: Console, summary: "Summary") -> None:
    console.say(f"{len(summary.done)} done, {len(summary.skipped)} skipped, {len(summary.failed)} failed")
    for failure in summary.failed:
        click.echo(f"Error: {failure.input}: {failure.error}", err=True)
    console.result(dataclasses.asdict(summary))
    if summary.failed:
        sys.exit(1)
