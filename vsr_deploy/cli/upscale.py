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


@click.command(short_help="Upscale a video, or a folder of videos.")
@click.argument("source", metavar="IN", type=_NAME)
@click.argument("output", metavar="OUT", type=_NAME)
# The model
@model_options(
    "A name from `vsr-deploy models`, the folder of a bundle or an engine, or an ONNX file. Default: the newest engine "
    "in engines/ if there is one. Otherwise general for clean video, and restore (or cartoon, for animation) for "
    "noisy, blurry or compressed video."
)
@click.option(
    "--strength",
    default=1.0,
    metavar="0..1",
    help="How much noise and grain to remove: 0 keeps it, and 1 cleans fully. Default: 1.",
)
@click.option(
    "--reuse/--no-reuse",
    default=None,
    help="Upscale only what has changed since the previous frame, which is faster and steadier on animation. "
    "Default: on for cartoon.",
)
@click.option("--tile", type=int, metavar="N", help="Work in tiles of N×N input pixels, to use less memory.")
# The finish
@click.option("--sharpen", default=0.0, metavar="0..1", help="Sharpen edges and lines, without halos. Default: 0.")
@click.option("--grain", default=0.0, metavar="0..1", help="Add fine grain, if the result looks waxy. Default: 0.")
# The input
@click.option("--start", metavar="TIME", callback=values.TIME, help="Start at this time in IN, such as 90 or 1:30.")
@click.option(
    "--duration", metavar="TIME", callback=values.TIME, help="Upscale only this much of IN, such as 10 or 2:00."
)
@click.option(
    "--deinterlace",
    type=click.Choice(["auto", "on", "off"]),
    default="auto",
    help="auto detects interlacing and telecine, and applies deinterlacing or inverse telecine. Default: auto.",
)
@click.option(
    "--deinterlace-rate",
    type=click.Choice(["field", "frame"]),
    default="field",
    help="field makes a frame from each field, so 25i becomes 50p. frame gives 25p, in half the time. Default: field.",
)
@click.option(
    "--fps", metavar="RATE", callback=values.RATE, help="The frame rate, when IN is a folder of pictures. Default: 25."
)
@click.option(
    "--crop",
    metavar="auto|W:H:X:Y",
    callback=values.CROP,
    help="auto removes black borders. W:H:X:Y keeps that rectangle (width, height, left, top).",
)
@click.option(
    "--aspect",
    metavar="W:H",
    callback=values.ASPECT,
    help="IN's display aspect ratio, such as 4:3, if the file states a wrong one.",
)
# The output's size
@click.option(
    "--scale",
    metavar="N",
    callback=values.SCALE,
    help="The upscaling factor. Default: 4 for input up to 540 pixels high and 2 above that, or the model's own.",
)
@click.option(
    "--size",
    metavar="WxH",
    callback=values.SIZE,
    help="The output's size, instead of --scale: 1920x1080, x1080, 1920x, 1080p or 4k.",
)
@click.option("--pad", is_flag=True, help="Add black borders to reach --size exactly, with square pixels.")
# The encoder and the container
@click.option(
    "--preset",
    metavar="NAME",
    help="tv, web, archive or edit. It sets the container, codecs and size. Other options override it.",
)
@click.option("--container", metavar="NAME", help="The format to write when OUT is a folder: mp4, mkv, mov or webm.")
@click.option("--audio-codec", metavar="NAME", help="aac, ac3, eac3, mp3, opus, flac, pcm, copy or none.")
@click.option(
    "--codec", metavar="NAME", help="h264, hevc, av1, vp9, prores, ffv1, or an NVENC encoder such as h264_nvenc."
)
@click.option(
    "--crf", type=float, metavar="N", help="The encoder's quality. A lower number gives a better, larger file."
)
@click.option(
    "--encoder-preset", metavar="NAME", help="The encoder's speed preset, such as slow, or the ProRes profile."
)
@click.option(
    "--encoder-option",
    "encoder_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=values.key_value_pairs,
    help="One of FFmpeg's options for the encoder, such as tune=film. Repeat it for more.",
)
@click.option("--lossless", is_flag=True, help="Write lossless FFV1, in the input's pixel format.")
@click.option("--drop-unsupported", is_flag=True, help="Leave out streams that OUT can't hold, instead of refusing.")
# How the job runs
@click.option(
    "--max-memory",
    metavar="SIZE",
    callback=values.MEMORY,
    help="The most RAM to use, such as 4G. Default: a share of the free RAM.",
)
@click.option(
    "--segment-seconds",
    type=float,
    metavar="S",
    help="The length of a segment, in seconds of video. A stopped job resumes after its last finished segment.",
)
@click.option("--workers", type=int, metavar="N", help="Spread the segments over N processes, which share the GPUs.")
@click.option("--cluster", metavar="ADDRESS", help="Spread the segments over the workers of this Dask scheduler.")
@click.option("--overwrite", is_flag=True, help="Replace OUT if it exists.")
@with_console
def upscale(console: Console, source: str, output: str, request: "ModelRequest", **options: Any) -> None:
    """Upscale IN to OUT, and keep its audio, subtitles, chapters and metadata.

    IN is a video, a folder of videos, a folder of pictures, or - for Y4M on stdin. OUT ends in .mp4, .mkv,
    .mov, .webm or .y4m, or is a folder, a name like frames/%06d.png, or - for Y4M on stdout.

    To resume a job that was stopped, run the same command again.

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
