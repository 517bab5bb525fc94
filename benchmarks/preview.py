"""How long `preview` takes on a DVD, how large its page is, and how near its forecasts come. Needs FFmpeg.

    python benchmarks/preview.py footage.webm
    python benchmarks/preview.py footage.webm -- --preset tv

The footage becomes a DVD title with pulldown and AC-3 sound. Each command that the page offers is then run, and timed
from start to exit. Last, that title is repeated to the length of a film and previewed again. The machine must be idle.
Options after `--` go to `preview`.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAM = sys.executable, "-m", "vsr_deploy"
DISC_PICTURE = "crop='min(iw,ih*16/9)':ih,scale=720:480,noise=alls=4:allf=t,fps=24000/1001,telecine,setfield=tff"
DISC_VIDEO = "-c:v", "mpeg2video", "-b:v", "5M", "-g", "15", "-bf", "2", "-flags", "+ilme+ildct", "-aspect", "16:9"
DISC_SOUND = "-c:a", "ac3", "-ac", "2", "-b:a", "192k"


def ffmpeg(*arguments: object) -> None:
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *map(str, arguments)], check=True)


def make_disc(footage: Path, seconds: float, disc: Path) -> Path:
    sound = "-f", "lavfi", "-i", "anoisesrc=r=48000:c=pink:a=0.1:seed=1"
    streams = "-map", "0:v", "-map", "1:a", "-t", seconds, "-vf", DISC_PICTURE
    ffmpeg("-stream_loop", -1, "-i", footage, *sound, *streams, *DISC_VIDEO, *DISC_SOUND, "-f", "dvd", disc)
    return disc


def run(arguments: list[str], folder: Path) -> tuple[dict, float]:
    """The command's JSON, and its seconds."""
    began = time.perf_counter()
    done = subprocess.run([*PROGRAM, *arguments, "--json", "--quiet"], cwd=folder, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout), time.perf_counter() - began


def preview(video: Path, options: list[str], folder: Path) -> dict:
    result, seconds = run(["preview", str(video), *options], folder)
    megabytes = (folder / result["page"]).stat().st_size / 1e6
    models = ", ".join(model["model"] for model in result["models"])
    print(f"preview of {video.name}, with {models}: {seconds:.1f} s, and a page of {megabytes:.1f} MB", flush=True)
    return result


def check_forecasts(result: dict, folder: Path) -> None:
    print("| model | forecast s | real s | error | forecast MB | real MB | error |\n|---|---|---|---|---|---|---|")
    for model in result["models"]:
        job, seconds = run(shlex.split(model["command"])[1:], folder)
        size = (folder / job["output"]).stat().st_size
        times = f"{model['seconds']:.0f} | {seconds:.0f} | {model['seconds'] / seconds - 1:+.0%}"
        sizes = f"{model['bytes'] / 1e6:.1f} | {size / 1e6:.1f} | {model['bytes'] / size - 1:+.0%}"
        print(f"| `{model['model']}` | {times} | {sizes} |", flush=True)


def main(arguments: argparse.Namespace, folder: Path) -> None:
    video = arguments.footage.resolve()
    if not arguments.as_it_is:
        video = make_disc(video, arguments.seconds, folder / "title.vob")
    check_forecasts(preview(video, arguments.options, folder), folder)
    if arguments.film_minutes and not arguments.as_it_is:
        film = folder / "film.vob"
        ffmpeg("-stream_loop", -1, "-i", video, "-t", 60 * arguments.film_minutes, "-c", "copy", "-f", "dvd", film)
        preview(film, arguments.options, folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("footage", type=Path)
    parser.add_argument("options", nargs="*", help="for preview")
    parser.add_argument("--seconds", type=float, default=30, help="of the title whose jobs are run")
    parser.add_argument("--film-minutes", type=float, default=90, help="0 leaves the film out")
    parser.add_argument("--as-it-is", action="store_true", help="take the footage itself, and make no DVD of it")
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_intermixed_args(), Path(scratch))
