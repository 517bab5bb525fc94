"""The command line. Each command parses, calls and prints; heavy imports wait until a command runs."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import click

from vsr_deploy.cli import windows_arguments
from vsr_deploy.cli.benchmark import benchmark
from vsr_deploy.cli.build_engine import build_engine
from vsr_deploy.cli.compare import compare
from vsr_deploy.cli.doctor import doctor
from vsr_deploy.cli.evaluate import evaluate
from vsr_deploy.cli.export import export
from vsr_deploy.cli.models import models
from vsr_deploy.cli.preview import preview
from vsr_deploy.cli.train import train
from vsr_deploy.cli.upscale import upscale
from vsr_deploy.cli.verify import verify

CONTEXT = {"help_option_names": ["-h", "--help"], "max_content_width": 100}


class _Program(click.Group):
    def main(self, args: Sequence[str] | None = None, *more: Any, **settings: Any) -> Any:  # type: ignore[override]
        if args is None and sys.platform == "win32":
            args = windows_arguments.expand(sys.argv[1:])
        return super().main(args, *more, **settings)


@click.group(
    cls=_Program,
    commands=[upscale, preview, compare, export, build_engine, train, evaluate, benchmark, verify, models, doctor],
    context_settings=CONTEXT,
)
@click.version_option(package_name="vsr-deploy")
def main() -> None:
    """Upscale and restore video with multi-frame super-resolution models, and train and deploy those models.

    \b
    Examples:
      vsr-deploy preview in.mp4
      vsr-deploy upscale in.mp4 out.mp4

    \b
    For shell completion, add this to ~/.bashrc (or zsh_source to ~/.zshrc):
      eval "$(_VSR_DEPLOY_COMPLETE=bash_source vsr-deploy)"
    """
    if click.get_current_context().invoked_subcommand in ("upscale", "preview", "compare", "benchmark"):
        # Its idle threads spin on the network's cores. NumPy reads this as it loads, which parsing an option may cause.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
