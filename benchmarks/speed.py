"""The tables of docs/performance.md, as ratios within one run. Needs FFmpeg and an idle machine.

python benchmarks/speed.py footage.mp4 [--x4v3 FILE.onnx] [--docs docs/performance.md] [--chart docs/speed.svg]

  files    each model, file to file, against its peer's network alone; and the other peers
  cores    the network on one core against two
  serial   the part of a job that threads can't share, and what 8 and 16 cores would give
  papers   each paper's model streamed, against eager PyTorch in the paper's order of work (needs the [torch] extra)
  pixels   the time for each pixel, up to 1080p input
  start    the time of --help, and the time to the first encoded frame
  dvd      the job that users run, a DVD to 1080p; with --baseline, taking turns with another release
  twos     a cartoon on twos from a DVD to 1080p, with held drawings computed once and with --no-reuse

The first two run by default, in about six minutes on two cores.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import chart
import numpy as np
import peer
from peer_networks import PEERS

from vsr_deploy.benchmarking.machine import this_machine
from vsr_deploy.benchmarking.runner import BenchmarkPlan, run_benchmark
from vsr_deploy.benchmarking.stream_timer import Effort, time_stream, to_and_fro
from vsr_deploy.bundle import WEIGHTS_FILE
from vsr_deploy.quality.metrics import luma
from vsr_deploy.runtime.loader import ModelRequest, load
from vsr_deploy.video.input.footage import find_footage
from vsr_deploy.weights.catalogue import read_scores

PARTS = "files", "cores", "serial", "papers", "pixels", "start", "dvd", "twos"
PAPERS = "pgmh", "multiboot", "stan", "ervsnet"
NETWORKS = "fast", "general", "restore"
OWN_MODELS = *NETWORKS, "cartoon"  # which has the network of `restore`
LANCZOS_PSNR = 23.97  # `vsr-deploy evaluate vid4 --model lanczos`
COMMAND = sys.executable, "-m", "vsr_deploy"
SMALL = 320, 180
MEDIUM = 640, 360
DVD = 720, 480
AS_A_DVD = "-c:v", "mpeg2video", "-q:v", "4", "-bf", "2", "-g", "15"
PEER_SECONDS = 0.5  # of each turn on a runtime, or one frame if that takes longer
CORE_TURNS = 3  # of one core and of two. Each side's best counts, as a shared host only ever takes time away.

Size = tuple[int, int]  # width and height


class Race(NamedTuple):
    model: str
    scale: int
    size: Size
    share_of_footage: float  # slow jobs get less, and so pay more for their start
    peer: str


RACES = (
    Race("fast", 4, SMALL, 1, "animevideov3"),
    Race("general", 4, SMALL, 1, "animevideov3"),
    Race("fast", 2, MEDIUM, 1, "SuperUltraCompact"),
    Race("restore", 4, SMALL, 1, "general-x4v3"),
    Race("restore", 2, DVD, 1 / 2, "general-x4v3"),
    Race("cartoon", 2, DVD, 1 / 2, "animevideov3"),
    Race("general-x4v3", 4, SMALL, 1 / 3, "general-x4v3"),
)
OTHER_PEERS = ("SPAN", SMALL), ("SPAN, 28 channels", SMALL), ("ACNet", MEDIUM)
DVD_JOBS = {
    "`restore`": ("--model", "restore"),
    "`restore`, with plain x264 settings": ("--model", "restore", "--crf", "18", "--encoder-preset", "veryfast"),
    "`general`": ("--model", "general"),
    "`fast`": ("--model", "fast"),
}
# ×2 is each model's harder case, as the serial part is then the same beside a quarter of the work.
PROFILED = ("fast", 4), ("fast", 2), ("general", 2), ("restore", 2)
PROFILE_COLUMNS = {
    "kernels": "kernels",
    "encoder": "encoder",
    "decoder": "decoder",
    "python": "Python and NumPy",
    "serial": "serial",
}


def timed(work: Callable[[], object]) -> float:
    began = perf_counter()
    work()
    return perf_counter() - began


class Seconds(NamedTuple):
    clock: float
    cpu: float


def command_seconds(command: Sequence[str | Path]) -> Seconds:
    before = os.times()
    clock = timed(partial(subprocess.run, command, check=True))
    after = os.times()
    user = after.children_user - before.children_user
    return Seconds(clock, user + after.children_system - before.children_system)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def sides(size: Size) -> str:
    return f"{size[0]}×{size[1]}"


class Run:
    """Each part is a method that returns Markdown."""

    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options = options
        self.scratch = scratch
        self.job_speeds: dict[str, float] = {}  # for the chart: frames a second at ×4, of the whole command
        self.network_speeds: dict[str, float] = {}
        self._peer_speeds: dict[tuple[str, Size], dict[str, float]] = {}  # the best turn on each runtime
        self._peer_runs: dict[tuple[str, Size], dict[str, peer.Run]] = {}

    def shrunk(self, size: Size) -> Size:
        width, height = (side // self.options.shrink // 2 * 2 for side in size)
        return width, height

    def clip(self, size: Size, seconds: float) -> Path:
        width, height = self.shrunk(size)
        path = self.scratch / f"{width}x{height}-{seconds:g}.mp4"
        if not path.exists():
            source = "-i", self.options.footage.absolute(), "-t", str(seconds), "-an"
            picture = "-vf", f"scale={width}:{height},setsar=1", "-pix_fmt", "yuv420p"
            encoder = "-preset", "veryfast", "-crf", "20"
            subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *source, *picture, *encoder, path], check=True)
        return path

    def luma_frames(self) -> list[np.ndarray]:
        return [luma(picture)[None] for picture in islice(find_footage(self.clip(SMALL, 1))[0].frames(), 12)]

    def job_fps(self, clip: Path, model: str | Path, scale: int, *more: str) -> float:
        """Of the whole command, from its start to its exit."""
        settings = "--model", model, "--scale", str(scale), "--encoder-preset", "ultrafast", "--no-reuse", *more
        command = *COMMAND, "upscale", clip, self.scratch / "out.mp4", *settings, "--overwrite", "--quiet", "--json"
        began = perf_counter()
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        return json.loads(done.stdout)["frames"] / (perf_counter() - began)

    def time_peer(self, name: str, size: Size) -> None:
        """One turn on each runtime. Its best frame counts, so neither a cold start nor a noisy host slows it."""
        width, height = self.shrunk(size)
        network = PEERS[name]()
        if (name, size) not in self._peer_runs:
            peer.check_runtimes_agree(name, network)
            self._peer_runs[name, size] = peer.on_every_runtime(network, (height, width))
        frame = np.random.default_rng(0).random((network.frame.channels, height, width), np.float32)
        speeds = self._peer_speeds.setdefault((name, size), {})
        for runtime, run in self._peer_runs[name, size].items():
            times: list[float] = []
            while sum(times) < PEER_SECONDS / self.options.shrink**2:
                times.append(timed(partial(run, frame)))
            speeds[runtime] = max(speeds.get(runtime, 0), 1 / min(times))

    def race(self, race: Race) -> float:
        model = race.model if race.model in OWN_MODELS else self.options.x4v3
        clip = self.clip(race.size, self.options.seconds * race.share_of_footage)
        self.job_fps(clip, model, race.scale, "--duration", "0.01")  # which fills the caches
        self.time_peer(race.peer, race.size)
        fps = self.job_fps(clip, model, race.scale)
        self.time_peer(race.peer, race.size)
        print(f"{race.model} ×{race.scale}: {fps:.2f} fps", file=sys.stderr)
        return fps

    def files(self) -> str:
        peer.fetch_ncnn(self.options.downloads or self.scratch)
        races = [race for race in RACES if race.model in OWN_MODELS or self.options.x4v3]
        results = {race: self.race(race) for race in races}
        for name, size in OTHER_PEERS * 2:
            self.time_peer(name, size)
        rows = []
        for race, fps in results.items():
            speeds = self._peer_speeds[race.peer, race.size]
            peer_fps = max(speeds.values())
            without_bf16 = max(speeds["ncnn"], speeds["OpenVINO"])
            ours = f"`{race.model}` ×{race.scale}" if race.model in OWN_MODELS else f"{race.model} as `--model FILE`"
            footage = f"{sides(self.shrunk(race.size))}, {self.options.seconds * race.share_of_footage:g} s"
            ratios = f"**{fps / peer_fps:.1f}**", f"{fps / without_bf16:.1f}"
            rows.append([ours, footage, f"{fps:.1f}", race.peer, f"{peer_fps:.2f}", *ratios])
            if race.model in OWN_MODELS and race.size == SMALL:
                self.job_speeds[race.model] = fps
        header = "ours", "from", "fps", "compared with", "its fps", "ratio", "ratio without bf16"
        return f"{table(header, rows)}\n\n{self.peer_table()}"

    def peer_table(self) -> str:
        rows = []
        for (name, size), speeds in self._peer_speeds.items():
            rows.append([name, sides(self.shrunk(size)), *(f"{fps:.2f}" for fps in speeds.values())])
            if size == SMALL:
                self.network_speeds[name] = max(speeds.values())
        return table(["network alone", "from", *(f"fps on {runtime}" for runtime in speeds)], rows)

    def scaling(self, *arguments: object) -> Any:
        command = sys.executable, Path(__file__).with_name("scaling.py"), *map(str, arguments)
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    def cores(self) -> str:
        rows = []
        for model in NETWORKS:
            network = partial(self.scaling, "network", model, 2, self.clip(DVD, 0.5))
            turns = [(network(1), network(2)) for _ in range(CORE_TURNS)]
            one, two = map(max, zip(*turns, strict=True))
            rows.append([f"`{model}`", f"{one:.1f}", f"{two:.1f}", f"**{two / one:.2f}**"])
        return table([f"×2 from {sides(self.shrunk(DVD))}", "fps on one core", "on two", "ratio"], rows)

    def serial(self) -> str:
        rows = []
        for model, scale in PROFILED:
            each = self.scaling("profile", model, scale, self.clip(DVD, 2))
            share = each["serial"] / each["all"]
            times = [f"{each[name]:.1f}" for name in PROFILE_COLUMNS]
            replayed = self.scaling("replay", model, scale, self.clip(DVD, 0.5), 8, 16)
            gains = [f"{1 / (share + (1 - share) / gain):.1f}" for gain in replayed]  # Amdahl's law
            rows.append([f"`{model}` ×{scale}", *times, f"**{share:.1%}**", *gains])
        subject = f"from {sides(self.shrunk(DVD))}, CPU ms a frame"
        return table([subject, *PROFILE_COLUMNS.values(), "its share", "8 cores", "16 cores"], rows)

    def papers(self) -> str:
        import torch
        from paper_order import in_paper_order

        from vsr_deploy.models.checkpoint import load_weights

        torch.set_num_threads(this_machine().cores)
        frames = self.luma_frames()
        rows = []
        for name in PAPERS:
            ours = load(ModelRequest(name)).upscaler
            model = load_weights(ours.program.bundle.file(WEIGHTS_FILE)).model.eval()
            # A window costs the same anywhere. A whole clip is given as many frames as a chunk has.
            has_chunks = any(stage.runs_backwards for stage in ours.manifest.stages)
            count = ours.settings.chunking.chunk if has_chunks else 2
            clip = torch.from_numpy(np.stack(list(islice(to_and_fro(frames), count))))
            in_paper_order(model, clip[:1])  # to warm up
            rounds = range(1 if has_chunks else 3)
            as_published = count / statistics.median(timed(partial(in_paper_order, model, clip)) for _ in rounds)
            streamed = self.streamed_fps(name)
            rows.append([f"`{name}`", f"{as_published:.2f}", f"{streamed:.1f}", f"**{streamed / as_published:.1f}**"])
        return table(["fps", "eager PyTorch, in the paper's order", "streamed", "ratio"], rows)

    def streamed_fps(self, name: str) -> float:
        if name not in self.network_speeds:
            upscaler = load(ModelRequest(name)).upscaler
            has_chunks = any(stage.runs_backwards for stage in upscaler.manifest.stages)
            effort = Effort(frames=4, rounds=1 if has_chunks else 3, warm_up=2)
            self.network_speeds[name] = time_stream(upscaler, self.luma_frames(), effort).fps.median
        return self.network_speeds[name]

    def pixels(self) -> str:
        """×2 throughout, as it is the default above 540 lines."""
        sizes = [self.shrunk(size) for size in (MEDIUM, (1280, 720), (1920, 1080))]
        plan = BenchmarkPlan(sizes, ["fast"], scale=2, effort=Effort(frames=4), encoder_preset="ultrafast")
        rows = []
        for result in run_benchmark(plan, lambda message: None, lambda share, words: None).results:
            ms = 1000 / result.fps.median + result.decode_ms + result.convert_ms + result.encode_ms
            each = 1e6 * ms / (result.width * result.height)
            memory = f"{(result.peak_memory_bytes or 0) / 1e6:.0f} MB"
            rows.append([sides((result.width, result.height)), f"{ms:.0f}", f"{each:.0f}", memory])
        return table(["`fast` ×2, decoder to encoder", "ms a frame", "ns an input pixel", "peak memory"], rows)

    def start(self) -> str:
        from job_overhead import first_frame_seconds

        show_help = partial(subprocess.run, [*COMMAND, "--help"], stdout=subprocess.DEVNULL, check=True)
        rows = [["`--help`", f"{statistics.median(timed(show_help) for _ in range(7)):.2f}"]]
        clip = self.clip(SMALL, self.options.seconds)
        for model in NETWORKS:
            seconds = statistics.median(first_frame_seconds(clip, model) for _ in range(3))
            rows.append([f"the first encoded frame of `{model}`", f"{seconds:.1f}"])
        return table(["with a warm cache", "seconds"], rows)

    def dvd(self) -> str:
        """Anamorphic MPEG-2 at 24 frames a second, with all else at its default. Each side's best turn counts."""
        disc = self.scratch / "dvd.mpg"
        frames = round(24 * self.options.seconds)
        source = "-i", self.clip(DVD, self.options.seconds), "-vf", "fps=24", "-frames", str(frames), "-aspect", "16:9"
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *source, *AS_A_DVD, disc], check=True)
        programs = [COMMAND]
        header = [f"{sides(self.shrunk(DVD))} to {1080 // self.options.shrink}p, {frames} frames", "fps"]
        if self.options.baseline:
            programs.append((self.options.baseline,))
            header += ["fps of the baseline", "ratio", "ratio in CPU time"]
        rows = []
        for name, settings in islice(DVD_JOBS.items(), self.options.jobs):
            job = "upscale", disc, self.scratch / "out.mp4", *settings, "--size", f"x{1080 // self.options.shrink}"
            commands = [(*program, *job, "--overwrite", "--quiet") for program in programs]
            for command in commands:
                command_seconds((*command, "--duration", "0.01"))  # which fills the caches
            turns = [list(map(command_seconds, commands)) for _ in range(self.options.turns)]
            ours, *baseline = map(Seconds._make, np.min(turns, axis=0))
            row = [name, f"{frames / ours.clock:.1f}"]
            for old in baseline:
                row += [f"{frames / old.clock:.1f}", f"**{old.clock / ours.clock:.2f}**", f"{old.cpu / ours.cpu:.2f}"]
            rows.append(row)
        return table(header, rows)

    def twos(self) -> str:
        """Every other picture of the footage is shown twice. The encoder is the default one."""
        clip = self.scratch / "twos.mpg"
        on_twos = "-i", self.clip(DVD, self.options.seconds / 2), "-vf", "fps=12,fps=24"
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *on_twos, *AS_A_DVD, clip], check=True)
        settings = "--model", "cartoon", "--size", f"x{1080 // self.options.shrink}", "--overwrite", "--quiet"

        def seconds(*more: str) -> Seconds:
            return command_seconds((*COMMAND, "upscale", clip, self.scratch / "out.mp4", *settings, *more))

        seconds("--duration", "0.01")  # which fills the caches
        without, with_reuse = np.min([(seconds("--no-reuse"), seconds("--reuse")) for _ in range(2)], axis=0)
        clock_share, cpu_share = with_reuse / without
        times = f"{without[0]:.1f}", f"{with_reuse[0]:.1f}", f"**{clock_share:.0%}**", f"{cpu_share:.0%}"
        header = (
            f"on twos from {sides(self.shrunk(DVD))}",
            "seconds with `--no-reuse`",
            "with reuse",
            "share",
            "in CPU time",
        )
        return table(header, [[f"`cartoon`, {self.options.seconds / 2:g} s", *times]])

    def chart(self, machine: str) -> str:
        for name in PAPERS:
            self.streamed_fps(name)
        scores = {name.removesuffix("-x4"): score.psnr for name, score in read_scores().items()} | peer.VID4_PSNR
        points = [chart.Point(name, fps, scores.get(name), True, chart.OURS) for name, fps in self.job_speeds.items()]
        for name, fps in self.network_speeds.items():
            colour = chart.PAPERS if name in PAPERS else chart.PEERS
            points.append(chart.Point(name, fps, scores.get(name), False, colour))
        return chart.draw(points, LANCZOS_PSNR, machine)


def put_into(page: Path, part: str, text: str) -> None:
    """Replace what stands between a part's two marks."""
    marked = re.compile(rf"(<!-- speed\.py {part} -->\n).*?(<!-- end -->)", re.DOTALL)
    new_page, count = marked.subn(lambda match: f"{match[1]}{text}\n{match[2]}", page.read_text(encoding="utf-8"))
    if count != 1:
        print(f"{page} has no place for {part}", file=sys.stderr)
    page.write_text(new_page, encoding="utf-8")


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("footage", type=Path, help="real video in 16:9, at least 640x360")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:2])
    parser.add_argument("--x4v3", type=Path, help="Real-ESRGAN's general-x4v3 as ONNX, for the row that runs it")
    parser.add_argument("--seconds", type=float, default=30, help="how much of the footage to use (default: 30)")
    parser.add_argument("--baseline", type=Path, help="the vsr-deploy command of another release, for `dvd`")
    parser.add_argument("--turns", type=int, default=3, help="of each side in `dvd` (default: 3)")
    parser.add_argument("--jobs", type=int, help="only the first so many rows of `dvd`")
    parser.add_argument("--downloads", type=Path, help="keep ncnn in this folder")
    parser.add_argument("--docs", type=Path, help="the page to put the tables into")
    parser.add_argument("--chart", type=Path, help="the SVG file to draw")
    parser.add_argument("--shrink", type=int, choices=(1, 2, 5, 10), default=1, help="smaller frames, for a trial")
    options = parser.parse_args()
    for path in options.footage, options.x4v3, options.baseline, options.docs:
        if path and not path.is_file():
            parser.error(f"{path} is not a file")
    if options.chart and "files" not in options.parts:
        parser.error("--chart draws what the part `files` measures")
    return options


def main() -> None:
    options = parse_options()
    machine = this_machine().describe()
    print(machine, flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        run = Run(options, Path(scratch))
        for part in options.parts:
            began = perf_counter()
            text = getattr(run, part)()
            print(f"\n{part} ({perf_counter() - began:.0f} s)\n\n{text}", flush=True)
            if options.docs:
                put_into(options.docs, part, text)
            if options.chart and part == "files":
                options.chart.write_text(run.chart(machine.splitlines()[0]), encoding="utf-8")


if __name__ == "__main__":
    main()
