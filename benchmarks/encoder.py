"""The default H.264 settings beside x264's own presets, on upscaled DVDs. Needs FFmpeg.

    python benchmarks/encoder.py film.mp4 cartoon.mp4 --keep results/

Each clip is made a DVD, and upscaled with `restore` to a lossless file, which `--keep` saves for the next run. The
settings take turns at encoding that on one thread. Times are CPU time, the least of the rounds. VMAF and the luma's
PSNR are measured against the lossless file.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

import vsr_deploy
from vsr_deploy.video.analysis.probe import probe_file
from vsr_deploy.video.analysis.vmaf import Vmaf
from vsr_deploy.video.colour.pixels import planes_of
from vsr_deploy.video.output.encoder import Encoder
from vsr_deploy.video.output.formats import Encoding
from vsr_deploy.video.output.selection import choose_encoding

DEFAULT = "default"
BASELINE = "veryfast"
DVD_PICTURE = "setpts=N*1001/24000/TB,scale=720:480,setdar=16/9,noise=alls=3:allf=t"
DVD_ENCODER = "-r 24000/1001 -c:v mpeg2video -b:v 5M -maxrate 9M -bufsize 1835k -g 15 -bf 2"


class Score(NamedTuple):
    seconds: float
    size: int
    vmaf: float
    psnr: float


def upscaled_dvd(clip: Path, folder: Path, frames: int, size: str) -> tuple[Path, Path]:
    dvd = folder / f"{clip.stem}-{frames}.mpg"
    lossless = folder / f"{clip.stem}-{frames}-{size}.y4m"
    if not lossless.exists():
        arguments = ["-i", clip, "-an", "-frames:v", frames, "-vf", DVD_PICTURE, *DVD_ENCODER.split(), dvd]
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *map(str, arguments)], check=True)
        vsr_deploy.upscale(dvd, lossless, model="restore", size=size, deinterlace="off")
    return dvd, lossless


def encode(frames: list[av.VideoFrame], encoding: Encoding) -> tuple[float, list[bytes]]:
    """The CPU seconds, and the stream."""
    ticks = round(encoding.ticks_per_second / Fraction(*encoding.rate))
    began = time.process_time()
    encoder = Encoder(encoding)
    packets = []
    for index, frame in enumerate(frames):
        frame.pts = index * ticks
        frame.pict_type = av.video.frame.PictureType.NONE  # the decoder calls each a keyframe, which x264 would obey
        packets += [packet.data for packet in encoder.encode(frame)]
    packets += [packet.data for packet in encoder.encode(None)]
    return time.process_time() - began, [encoder.header + packets[0], *packets[1:]]


def luma(frame: av.VideoFrame) -> np.ndarray:
    return (planes_of(frame, 8)[0].astype(np.float32) - 16) / 219


def quality(packets: list[bytes], frames: list[av.VideoFrame]) -> tuple[float, float]:
    """VMAF and PSNR."""
    decoder = av.CodecContext.create("h264", "r")
    decoded = (frame for packet in (*map(av.Packet, packets), None) for frame in decoder.decode(packet))
    vmaf = Vmaf(frames[0].height, frames[0].width)
    errors = []
    for result, frame in zip(decoded, frames, strict=True):
        estimate, truth = luma(result), luma(frame)
        vmaf.add(estimate, truth)
        errors.append(np.square(estimate - truth).mean())
    scores = vmaf.scores()
    vmaf.close()
    return statistics.fmean(scores), -10 * np.log10(statistics.fmean(errors) * (219 / 255) ** 2)


def measure(dvd: Path, lossless: Path, settings: list[str], rounds: int) -> dict[str, Score]:
    with av.open(lossless) as container:
        frames = list(container.decode(video=0))
    source = probe_file(dvd)
    size = frames[0].width, frames[0].height
    seconds: dict[str, list[float]] = {name: [] for name in settings}
    streams = {}
    for _ in range(rounds):
        for name in settings:
            preset = None if name == DEFAULT else name
            taken, streams[name] = encode(
                frames, choose_encoding(source, "mp4", "h264", size, Fraction(1), None, preset)
            )
            seconds[name].append(taken / len(frames))
    return {
        name: Score(min(seconds[name]), sum(map(len, packets)), *quality(packets, frames))
        for name, packets in streams.items()
    }


def print_row(clip: str, name: str, pairs: list[tuple[Score, Score]]) -> None:
    """Each pair is a score and the baseline's, on one clip."""
    milliseconds = 1000 * statistics.fmean(own.seconds for own, _ in pairs)
    time_ratio = statistics.geometric_mean(own.seconds / base.seconds for own, base in pairs)
    size_ratio = statistics.geometric_mean(own.size / base.size for own, base in pairs)
    vmaf = statistics.fmean(own.vmaf for own, _ in pairs)
    psnr = statistics.fmean(own.psnr for own, _ in pairs)
    figures = f"{milliseconds:.1f} | {time_ratio:.2f} | {size_ratio:.2f} | {vmaf:.2f} | {psnr:.2f}"
    print(f"| {clip} | {name} | {figures} |", flush=True)


def main(options: argparse.Namespace, folder: Path) -> None:
    settings = [BASELINE, DEFAULT, *options.preset]
    print(f"| clip | settings | ms a frame | time, of {BASELINE}'s | size, of {BASELINE}'s | VMAF | PSNR |")
    print("|---" * 7 + "|")
    results = []
    for clip in options.clips:
        scores = measure(*upscaled_dvd(clip, folder, options.frames, options.size), settings, options.rounds)
        results.append(scores)
        for name in settings:
            print_row(clip.stem, name, [(scores[name], scores[BASELINE])])
    for name in settings:
        print_row("all", name, [(scores[name], scores[BASELINE]) for scores in results])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--frames", type=int, default=120)
    parser.add_argument("--size", default="1080p")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--preset", action="append", default=[], help="another of x264's presets to measure")
    parser.add_argument("--keep", type=Path, help="a folder for the lossless files")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        main(options, folder)
