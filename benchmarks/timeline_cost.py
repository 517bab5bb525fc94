"""The CPU time of probing a video and finding its timeline, against that of a whole `fast` job on it. Needs FFmpeg.

python benchmarks/timeline_cost.py [--seconds 10]
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import vsr_deploy
from vsr_deploy.video.analysis.probe import probe_file
from vsr_deploy.video.analysis.timeline import Excerpt, find_timeline
from vsr_deploy.video.input.packet_index import index_packets

SAMPLE = Path(__file__).parent.parent / "samples" / "city.mp4"
RECIPES = {
    "disc.vob": "-vf scale=720:480,fps=24000/1001,telecine -c:v mpeg2video -b:v 6M -bf 2 -flags +ildct+ilme",
    "tape.dv": "-vf scale=720:576,setpts=N/50/TB,fps=50,interlace=bff -pix_fmt yuv420p",
    "web.mp4": "-vf scale=640:360 -c:v libx264 -preset veryfast",
}


def measure(video: Path) -> str:
    began = time.process_time()
    source = probe_file(video)
    packets = index_packets(source, None, lambda share: None)
    find_timeline(source, packets, Excerpt())
    timeline_seconds = time.process_time() - began

    began = time.process_time()
    result = vsr_deploy.upscale(video, video.with_name(f"{video.stem}-out.mkv"), model="fast", scale=2)
    job_seconds = time.process_time() - began
    each = 1000 * timeline_seconds / len(packets.times)
    return f"{video.name:9} {result.scan:12} {each:4.1f} ms a frame, {timeline_seconds / job_seconds:.1%} of the job"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="of each video")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        for name, recipe in RECIPES.items():
            video = Path(folder, name)
            looped = ["-stream_loop", "-1", "-i", str(SAMPLE), "-an", "-t", str(seconds)]
            subprocess.run(["ffmpeg", "-v", "error", *looped, *recipe.split(), str(video)], check=True)
            print(measure(video))


if __name__ == "__main__":
    main()
