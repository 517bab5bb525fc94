"""`vsr-deploy train`."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from vsr_deploy.cli.console import Console, with_console
from vsr_deploy.cli.options import ARCHITECTURE_HELP, COMPLETE_ARCHITECTURE, PATH, completing, preset_option
from vsr_deploy.errors import require_extra
from vsr_deploy.runtime.model_names import canonical_name


@click.command()
@click.option(
    "--model", required=True, metavar="NAME|FILE", shell_complete=COMPLETE_ARCHITECTURE, help=f"{ARCHITECTURE_HELP}."
)
@click.option(
    "--data",
    required=True,
    multiple=True,
    type=PATH,
    help="High-resolution training data: videos, frame folders, stills, folders of those, REDS or Vimeo-90K.",
)
@click.argument("more_data", nargs=-1, type=PATH, metavar="")
@click.option("--output", required=True, type=PATH, help="The run's folder. To resume a run, repeat its command.")
@preset_option
@click.option("--scale", type=int, help="4 (the default) or 2.")
@click.option(
    "--degradation",
    metavar="bi|bd|h264|mixed|worn|cartoon",
    shell_complete=completing(("bi", "bd", "h264", "mixed", "worn", "cartoon")),
    help="How the low-resolution inputs are made. worn adds random blur, noise and compression, as old video has, and "
    "cartoon does that for animation. Default: the preset's own.",
)
@click.option("--weights", type=PATH, metavar="FILE|NAME", help="Start from this weight file, or a shipped model.")
@click.option(
    "--flow-weights", type=PATH, help="Trained SPyNet weights, for the BasicVSR models or the paper preset of ervsnet."
)
@click.option(
    "--batch", type=click.IntRange(min=1), help="Clips per step, over all processes. Default: the preset's own."
)
@click.option(
    "--patch",
    type=click.IntRange(min=8),
    help="The side of a low-resolution crop, in pixels. Default: the preset's own.",
)
@click.option("--multi-head-weight", type=click.FloatRange(0, 1000), help="The weight of pgmh's multi-head loss.")
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="FIELD=VALUE",
    help="Change a field of the preset, such as alignment_steps=1 for an ablation. May be repeated.",
)
@click.option(
    "--loss",
    metavar="pixel|perceptual",
    shell_complete=completing(("pixel", "perceptual")),
    help="The loss of restore and cartoon. perceptual is sharper, and downloads ResNet-18 once. Default: pixel.",
)
@click.option(
    "--adversarial",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="WEIGHT",
    help="For restore and cartoon: add a discriminator's loss with this weight, such as 0.01.",
)
@click.option(
    "--rate",
    type=click.FloatRange(0, 1, min_open=True),
    help="The learning rate. Default: the preset's own, which is lower for fine-tuning.",
)
@click.option(
    "--precision",
    metavar="fp32|bf16|fp16",
    shell_complete=completing(("fp32", "bf16", "fp16")),
    help="Default: mixed precision if the device has bf16 or fp16.",
)
@click.option("--steps", type=click.IntRange(min=1), help="Train for this many steps. Default: the preset's own.")
@click.option(
    "--minutes", type=click.FloatRange(min=0, min_open=True), help="Train for this many minutes, instead of --steps."
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="The random seed.")
@with_console
def train(console: Console, model: str, data: tuple[Path, ...], more_data: tuple[Path, ...], **options: Any) -> None:
    """Train a model, or fine-tune one.

    \b
    Examples:
      vsr-deploy train --model fast --data videos/ photos/ --minutes 15 --output runs/mine
      torchrun --nproc-per-node 4 -m vsr_deploy train --model pgmh --preset paper --data vimeo/ --output runs/pgmh
    """
    # PyTorch's threads spin while they wait for each other. Where another program has one of their cores, each of a
    # step's thousands of operators then costs a time slice. OpenMP reads this once, as PyTorch is imported.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    require_extra("torch", "training", "torch", "safetensors")
    from vsr_deploy.training import loop

    if os.environ.get("RANK", "0") != "0" and "WORLD_SIZE" in os.environ:  # under torchrun, one process reports
        console = Console(quiet=True, as_json=False)

    def describe(status: loop.Status) -> str:
        baselines = f"bicubic {status.bicubic_psnr:.2f}"
        if status.first_validation_psnr is not None:
            baselines = f"{status.first_validation_psnr:.2f} at the start, {baselines}"
        return f"step {status.steps}, validation {status.validation_psnr:.2f} dB ({baselines})"

    with console.progress("Training") as show:
        status = loop.train(
            model=canonical_name(model),
            data=(*data, *more_data),
            report=lambda status: show(status.progress, describe(status)),
            **options,
        )
    console.say(f"Wrote {status.weights}: {describe(status)}")
    _warn_if_worse(console, status.first_validation_psnr, status.validation_psnr)
    console.result(asdict(status))


def _warn_if_worse(console: Console, before: float | None, after: float) -> None:
    if before is not None and round(after, 2) < round(before, 2):
        console.warn(
            f"the validation PSNR fell from {before:.2f} to {after:.2f} dB, so the weights that the run started from "
            "may be better: compare the two by eye, or train with more data or a lower --rate"
        )
