"""`vsr-deploy models`, and `models get`."""

from pathlib import Path
from typing import Any

import click

from vsr_deploy.cli.console import Console, table, with_console
from vsr_deploy.cli.options import PATH, completing
from vsr_deploy.errors import UsageError, unknown_name
from vsr_deploy.models.registry import MODELS
from vsr_deploy.runtime.downloads.catalogue import DOWNLOADS, model_folder
from vsr_deploy.runtime.model_names import canonical_name

Fields = dict[str, Any]


def _megabytes(size: int) -> str:
    return f"{size / 1e6:.1f} MB"


def _shipped_fields() -> list[Fields]:
    from vsr_deploy.weights.catalogue import catalogue

    listed = []
    for listing in catalogue():
        manifest = listing.bundle.manifest
        listed.append(
            {
                "name": manifest.name,
                "preset": manifest.preset,
                "scale": manifest.scale,
                "parameters": listing.parameters,
                "bytes": listing.size,
                "psnr": listing.score and listing.score.psnr,
                "ssim": listing.score and listing.score.ssim,
                "trained_with": manifest.weights.commands,
            }
        )
    return sorted(listed, key=lambda fields: list(MODELS).index(fields["name"]))


def _shipped_row(fields: Fields) -> list[str]:
    name = fields["name"]
    quality = ["-", "-"] if fields["psnr"] is None else [f"{fields['psnr']:.2f}", f"{fields['ssim']:.4f}"]
    size = f"{fields['parameters']:,}", _megabytes(fields["bytes"])
    return [name, f"×{fields['scale']}", *size, *quality, MODELS[name].summary]


def _download_fields(name: str) -> Fields:
    from vsr_deploy.runtime.sources import fetched_bundle

    source = DOWNLOADS[name]
    return {
        "name": name,
        "scale": source.scale,
        "bytes": source.size,
        "url": source.url,
        "sha256": source.sha256,
        "licence": source.licence,
        "installed": fetched_bundle(name) is not None,
        "folder": model_folder(name),
    }


def _download_row(fields: Fields) -> list[str]:
    name = fields["name"]
    installed = "yes" if fields["installed"] else "no"
    return [name, f"×{fields['scale']}", _megabytes(fields["bytes"]), installed, DOWNLOADS[name].summary]


@click.command(short_help="Download a model.")
@click.argument("name", shell_complete=completing(DOWNLOADS))
@click.option(
    "--from", "copy", type=PATH, metavar="FILE", help="Use this copy of the model's file instead of downloading it."
)
@with_console
def get(console: Console, name: str, copy: Path | None) -> None:
    """Download a model from its authors, and verify its checksum. NAME then works as --model.

    \b
    Examples:
      vsr-deploy models get realesrgan
      vsr-deploy models get realesrgan-anime --from realesr-animevideov3.pth
    """
    from vsr_deploy.runtime.sources import fetched_bundle

    name = canonical_name(name)
    if name in MODELS and name not in DOWNLOADS:
        raise UsageError(
            f"{name} is not a model to download: `vsr-deploy models` lists the shipped models and the downloads"
        )
    if name not in DOWNLOADS:
        raise unknown_name("model", name, DOWNLOADS)
    if copy is None and fetched_bundle(name):
        console.say(f"{name} is already downloaded, in {model_folder(name)}")
    else:
        _fetch(console, name, copy)
    console.result(_download_fields(name))


def _fetch(console: Console, name: str, copy: Path | None) -> None:
    from vsr_deploy.runtime.downloads import fetch

    source = DOWNLOADS[name]
    console.say(f"Source: {source.url}\nSize: {_megabytes(source.size)}\nLicence: {source.licence}")
    if copy:
        data = fetch.read_copy(name, copy)
    else:
        with console.progress("Downloading") as show:
            data = fetch.download(name, show)
    bundle = fetch.install(name, data)
    console.say(f"Verified it, and saved it in {bundle.folder}. To use it: vsr-deploy upscale IN OUT --model {name}")


@click.group(commands=[get], invoke_without_command=True, short_help="List the models, or download one.")
@with_console
def models(console: Console) -> None:
    """List the shipped models with their measured quality, and the models that can be downloaded.

    \b
    Examples:
      vsr-deploy models --json
      vsr-deploy models get realesrgan
    """
    if click.get_current_context().invoked_subcommand:
        return
    shipped = _shipped_fields()
    downloads = [_download_fields(name) for name in DOWNLOADS]
    paragraphs = (
        table(("model", "scale", "parameters", "size", "PSNR", "SSIM", ""), map(_shipped_row, shipped)),
        "Quality is measured on the luma of Vid4, with bicubic downscaling.",
        "`vsr-deploy models get NAME` downloads these single-image models from their authors:",
        table(("model", "scale", "size", "downloaded", ""), map(_download_row, downloads)),
    )
    console.result({"models": shipped, "downloads": downloads}, "\n\n".join(paragraphs))
