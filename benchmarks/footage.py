"""Inputs for the benchmarks of a job. Needs FFmpeg's programs."""

import subprocess
from pathlib import Path

SAMPLE = Path(__file__).resolve().parent.parent / "samples" / "city.mp4"
RATE = 25


def looped(source: Path, target: Path, frames: int, size: str | None = None) -> Path:
    """So many frames of a video with its sound, played over and over. With no `size` they are copied as they are."""
    picture = ["-vf", f"scale={size},setsar=1,fps={RATE}", "-preset", "veryfast"] if size else ["-c", "copy"]
    arguments = ["-stream_loop", -1, "-i", source, "-t", frames / RATE, *picture, target]
    subprocess.run(["ffmpeg", "-v", "error", *map(str, arguments)], check=True)
    return target
