"""The project's figures on a GPU, in FP16 from 720×480, in one run of under five minutes.

python benchmarks/gpu.py

  agreement  every shipped model against the CPU's FP32
  peer       the network of `restore` ×2 against Real-ESRGAN general-x4v3, on whichever runtime is fastest for that
  eager      the same network against itself in eager PyTorch (needs a CUDA build of PyTorch)
  job        a whole job from H.264 to Y4M, against the network alone

A network alone is timed with its frames on the device, so no side pays for the bus. Each measurement has a process of
its own, and the run goes on after an error, a crash or a hang. What the time doesn't allow is reported as unfinished.
Engines are kept, so a second run gets further.

To try it with no GPU, add: --backend onnxruntime --device cpu --size 64x48 --frames 24
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from vsr_deploy.cli.build_engine import parse_size
from vsr_deploy.files import cache_folder
from vsr_deploy.resources import cores
from vsr_deploy.weights import shipped

STEP_COMMAND = sys.executable, str(Path(__file__).with_name("gpu_steps.py"))
PEER_RUNTIMES = {"cuda": ("tensorrt", "onnxruntime", "torch"), "cpu": ("onnxruntime", "torch"), "webgpu": ("webgpu",)}
MOST_SHARE_OF_A_STEP = 0.4  # of the time: enough to build an engine, and after a hang some is left for the others
MOST_CHECKS_AT_ONCE = 4  # each builds an engine, and holds its own memory on the GPU


@dataclass(frozen=True)
class Outcome:
    value: float | None
    words: str  # what was measured, or why nothing was


class Run:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.deadline = monotonic() + options.seconds

    def step(self, name: str, **arguments: object) -> Outcome:
        outcome = self._in_a_process(name, arguments)
        print(name, *arguments.values(), "-", outcome.words, file=sys.stderr)
        return outcome

    def _in_a_process(self, name: str, arguments: dict[str, object]) -> Outcome:
        options = self.options
        seconds = min(self.deadline - monotonic(), MOST_SHARE_OF_A_STEP * options.seconds)
        if seconds <= 0:
            return Outcome(None, "unfinished: no time was left")
        request = {"backend": options.backend, "device": options.device, "size": options.size} | arguments
        environment = os.environ | {"VSR_DEPLOY_CACHE": str(options.cache)}
        try:
            done = subprocess.run(
                [*STEP_COMMAND, name, json.dumps(request)],
                capture_output=True,
                errors="replace",
                env=environment,
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            return Outcome(None, f"unfinished: stopped after {seconds:.0f} s")
        if done.returncode:
            last_words = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
            return Outcome(None, f"failed: {last_words}")
        return Outcome(*json.loads(done.stdout.splitlines()[-1]))

    def measure(self) -> str:
        """The timings have the GPU to themselves, and come first. The checks then share it."""
        options = self.options
        machine = self.step("machine")
        network = self.step("network")
        job = self.step("job", frames=options.frames)
        eager = self.step("eager")
        runtimes = PEER_RUNTIMES[options.device.partition(":")[0]]
        peers = {f"general-x4v3 on {runtime}": self.step("peer", backend=runtime) for runtime in runtimes}
        fastest_peer = max(peers.values(), key=lambda peer: peer.value or 0)
        with ThreadPoolExecutor(min(max(cores() // 2, 1), MOST_CHECKS_AT_ONCE)) as pool:
            checks = list(pool.map(lambda model: self.step("agreement", model=model), options.models))

        rows = [
            ("", "measured", "aim", "met"),
            ("---",) * 4,
            agreement_row(checks),
            ratio_row("`restore` ×2, the network alone, against general-x4v3", network, fastest_peer, 5),
            ratio_row("the same network against itself in eager PyTorch", network, eager, 3),
            ratio_row("file to file to Y4M, against the network alone", job, network, 0.7),
        ]
        details = {"network": network, "job": job, "eager PyTorch": eager, **peers}
        details |= dict(zip(options.models, checks, strict=True))
        heading = f"{machine.words}; from {options.size[0]}×{options.size[1]}"
        table = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([heading, "", *table, "", *(f"- {name}: {each.words}" for name, each in details.items())])


def verdict(is_met: bool) -> str:
    return "yes" if is_met else "NO"


def agreement_row(checks: list[Outcome]) -> tuple[str, ...]:
    title = "every shipped model against the CPU's FP32"
    values = [check.value for check in checks if check.value is not None]
    if not values:
        return title, "none", "45 dB", verdict(False)
    measured = f"{min(values):.1f} dB at worst, in {len(values)} of {len(checks)}"
    return title, measured, "45 dB", verdict(min(values) >= 45 and len(values) == len(checks))


def ratio_row(title: str, ours: Outcome, other: Outcome, aim: float) -> tuple[str, ...]:
    if not (ours.value and other.value):
        return title, "none", f"{aim:g} times", verdict(False)
    ratio = ours.value / other.value
    return title, f"{ratio:.2f} times", f"{aim:g} times", verdict(ratio >= aim)


def main() -> None:
    every_model = [folder.name for scales in shipped().values() for folder in scales.values()]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, webgpu or cpu")
    parser.add_argument("--backend", help="by default, the one that `upscale` takes for the device")
    parser.add_argument("--size", type=lambda text: parse_size("--size", text), default=(720, 480))
    parser.add_argument("--frames", type=int, default=1200, help="of the job, which writes 2 MB for each")
    parser.add_argument("--models", nargs="+", choices=every_model, default=every_model, help="to compare with the CPU")
    parser.add_argument("--seconds", type=float, default=285, help="the time that the run may take")
    parser.add_argument("--cache", type=Path, default=cache_folder() / "gpu-benchmark", help="for its engines")
    options = parser.parse_args()
    if options.device.partition(":")[0] not in PEER_RUNTIMES:
        parser.error(f"unknown device {options.device!r}")
    print(Run(options).measure())


if __name__ == "__main__":
    main()
