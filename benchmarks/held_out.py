"""Models against Lanczos on kinds of video that Vid4 lacks, and their loss over a long shot. Needs the ffmpeg program.

    python benchmarks/held_out.py face=talk.mkv motion=fight.webm@65.5 --sheets sheets/

Each KIND=VIDEO[@SECONDS] names a second or so without a cut, from a video that no model was trained on. Screen text and
flat art are drawn here, the first video is also faded in, and subtitles are burnt into the last. `restore` and
`cartoon` get degraded input, and other models get clean and H.264 input. It exits with 1 if a check fails.
"""

import argparse
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from borders import ffmpeg
from held_out_clips import FRAMES, HEIGHT, RAW, WIDTH, excerpt, fade_in, flat_art, screen_text, subtitles

from vsr_deploy.quality.degradations import DEGRADATIONS, degrade, resize
from vsr_deploy.quality.evaluation import Enlarge, with_model, with_resampler
from vsr_deploy.quality.metrics import luma, psnr
from vsr_deploy.quality.scores import METRICS, Frame, Scorer
from vsr_deploy.runtime.loader import ModelRequest, load
from vsr_deploy.weights import shipped

CLEAN_INPUTS = ("bi", "h264")
DEGRADED_INPUTS = ("web", "disc", "tape")
BETTER = {"psnr": 1, "vmaf": 1, "flicker": -1}  # the sign of a change for the better
MOST_LOSS = 0.1  # dB, over a long shot
CROP_WIDTH = 128
CROP_HEIGHT = 80
ZOOM = 2

Sheet = dict[str, dict[str, np.ndarray]]  # a crop for each kind and column


class Trial(NamedTuple):
    """How an enlarged clip did."""

    scores: dict[str, float]
    crop: np.ndarray  # of its middle frame


def busiest_crop(picture: np.ndarray) -> tuple[slice, slice]:
    """Where a reduction loses the most, of the places halfway across."""
    lost = np.square(luma(picture) - luma(resize(resize(picture, HEIGHT // 4, WIDTH // 4), HEIGHT, WIDTH)))
    columns = slice((WIDTH - CROP_WIDTH) // 2, (WIDTH + CROP_WIDTH) // 2)
    top = int(np.convolve(lost[:, columns].sum(axis=1), np.hanning(CROP_HEIGHT), "valid").argmax())
    return slice(top, top + CROP_HEIGHT), columns


def trial(enlarge: Enlarge, inputs: Sequence[np.ndarray], truths: np.ndarray) -> Trial:
    with closing(Scorer(BETTER)) as scorer:
        for index, (estimate, truth) in enumerate(zip(enlarge.frames(inputs), truths, strict=True)):
            scorer.add(estimate, Frame.of(truth))
            if index == FRAMES // 2:
                crop = estimate.rgb()[busiest_crop(truth)]
        if scorer.why_no_vmaf:
            sys.exit(f"no VMAF: {scorer.why_no_vmaf}")
        return Trial(scorer.means(), crop)


class Contest:
    """Models against Lanczos at one scale. Each input is made, and enlarged by Lanczos, once."""

    def __init__(self, clips: dict[str, np.ndarray], scale: int) -> None:
        self._clips = clips
        self._scale = scale
        self._baselines: dict[tuple[str, str], tuple[list[np.ndarray], Trial]] = {}
        middles = {kind: truths[FRAMES // 2] for kind, truths in clips.items()}
        self.sheet: Sheet = {kind: {"truth": middle[busiest_crop(middle)]} for kind, middle in middles.items()}

    def failures(self, name: str, enlarge: Enlarge, degradations: Sequence[str]) -> list[str]:
        failures = []
        print(f"{'':22}" + "".join(f"{METRICS[metric].title + ' (Lanczos)':19}" for metric in BETTER))
        for degradation in degradations:
            for kind, truths in self._clips.items():
                inputs, lanczos = self._baseline(kind, degradation)
                ours = trial(enlarge, inputs, truths)
                self.sheet[kind] |= {f"{degradation} Lanczos": lanczos.crop, f"{degradation} {name}": ours.crop}
                row = f"  {kind:14}{degradation:6}"
                for metric, sign in BETTER.items():
                    cell = f"{ours.scores[metric]:.2f} ({lanczos.scores[metric]:.2f})"
                    if not sign * ours.scores[metric] >= sign * lanczos.scores[metric]:
                        cell += "!"
                        failures.append(f"{kind}, {degradation}: worse than Lanczos in {METRICS[metric].title}")
                    row += f"{cell:19}"
                print(row, flush=True)
        return failures

    def _baseline(self, kind: str, degradation: str) -> tuple[list[np.ndarray], Trial]:
        if (kind, degradation) not in self._baselines:
            truths = self._clips[kind]
            inputs = list(degrade(truths, degradation, self._scale))
            self._baselines[kind, degradation] = inputs, trial(with_resampler("lanczos", self._scale), inputs, truths)
        return self._baselines[kind, degradation]


def over_a_long_shot(enlarge: Enlarge, scale: int, clip: np.ndarray, degradation: str) -> list[str]:
    """The clip plays to and fro every 60 frames, so the runs that start at 100 and at 1,000 show the same pictures."""
    truths = clip[:, *busiest_crop(clip[0])]
    reduced = list(degrade(truths, degradation, scale))
    turn = FRAMES - 1
    to_and_fro = [abs((index + turn) % (2 * turn) - turn) for index in range(1060)]
    failures = []
    for motion, order in ("moving", to_and_fro), ("still", [0] * len(to_and_fro)):
        results = enlarge(reduced[index] for index in order)
        scores = [psnr(result, luma(truths[index])) for result, index in zip(results, order, strict=True)]
        first, early, late = (fmean(scores[start : start + 24]) for start in (0, 100, 1000))
        print(f"  {motion}: {first:.3f} dB from frame 0, {early:.3f} from 100, {late:.3f} from 1,000", flush=True)
        if not early - late <= MOST_LOSS:
            failures.append(f"{motion}: {early - late:.2f} dB lost between frames 100 and 1,000")
    return failures


def write_sheet(sheet: Sheet, path: Path) -> None:
    columns = sorted(next(iter(sheet.values())), key=lambda column: (column != "truth", column.split()[0]))
    picture = np.vstack([np.hstack([crops[column] for column in columns]) for crops in sheet.values()])
    picture = picture.repeat(ZOOM, axis=0).repeat(ZOOM, axis=1)
    steps = ["pad=iw:ih+24:0:24:white"]
    for index, column in enumerate(columns):
        words = "".join(letter if letter.isalnum() else " " for letter in column)
        steps.append(f"drawtext=text={words}:fontsize=16:x={index * CROP_WIDTH * ZOOM + 4}:y=4")
    source = *RAW, "-s", f"{picture.shape[1]}x{picture.shape[0]}", "-i", "-"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(
        ffmpeg(*source, "-vf", ",".join(steps), "-c:v", "png", "-f", "image2pipe", "-", stdin=picture.tobytes())
    )
    print(f"Wrote {path}, with the rows {', '.join(sheet)}")


def inputs_for(model_name: str) -> Sequence[str]:
    return DEGRADED_INPUTS if model_name in ("restore", "cartoon") else CLEAN_INPUTS


def main(options: argparse.Namespace) -> None:
    videos = dict(clip.split("=", 1) for clip in options.clips)
    clips = {kind: excerpt(video) for kind, video in videos.items()}
    long_shot = next(iter(clips.values()))
    clips["fade-in"] = fade_in(next(iter(videos.values())))
    clips["subtitles"] = subtitles([*videos.values()][-1])
    clips["screen text"] = screen_text()
    clips["flat art"] = flat_art()
    contests: dict[int, Contest] = {}
    failures = []
    for model in options.model or ("fast", "general"):
        every_scale = (4, 2) if model in shipped() else (None,)
        for wanted in options.scale or every_scale:
            with load(ModelRequest(model, precision=options.precision), wanted).upscaler as upscaler:
                print(f"\n{model}: {upscaler.describe()}")
                enlarge = with_model(upscaler)
                scale = upscaler.manifest.scale
                degradations = options.degradation or inputs_for(upscaler.manifest.name)
                found = []
                if "kinds" in options.only:
                    contest = contests.setdefault(scale, Contest(clips, scale))
                    found += contest.failures(Path(model).name, enlarge, degradations)
                if "length" in options.only:
                    found += over_a_long_shot(enlarge, scale, long_shot, degradations[0])
                failures += [f"{model} ×{scale}, {failure}" for failure in found]
    if options.sheets:
        for scale, contest in contests.items():
            write_sheet(contest.sheet, options.sheets / f"x{scale}.png")
    if failures:
        sys.exit("\n".join(["Failed:", *failures]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", nargs="+", metavar="KIND=VIDEO[@SECONDS]", help="the first is also the long shot")
    parser.add_argument("--model", action="append", help="a shipped name or a bundle; default: fast and general")
    parser.add_argument("--scale", type=int, action="append", help="default: 4 and 2, or a bundle's own")
    parser.add_argument("--degradation", choices=DEGRADATIONS, action="append", help="default: by the model")
    parser.add_argument("--precision", help="default: what users get")
    parser.add_argument("--sheets", type=Path, help="a folder for crops beside Lanczos and the truth")
    parser.add_argument("--only", nargs="+", choices=(parts := ["kinds", "length"]), default=parts)
    arguments = parser.parse_args()
    if not all("=" in clip for clip in arguments.clips):
        parser.error("write each clip as KIND=VIDEO, such as face=talk.mkv")
    main(arguments)
