"""Fit and check the rules by which `upscale` tells degraded video from clean. Fitting needs the [torch] extra.

    python benchmarks/degradation_choice.py fit data/train
    python benchmarks/degradation_choice.py check --sharp vid4/ --degraded old-clips/

`fit` prints the weights for RULES in video/analysis/degradation.py, and how often they are right on sources that were
left out of the fit. `check` reduces each sharp video in clean and in degraded ways, and exits with 1 if any choice is
wrong.
"""

import argparse
import sys
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from degradation_cases import cases, luma_codes

from vsr_deploy.quality.degradations import DEGRADATIONS, REDUCTIONS, degrade
from vsr_deploy.video.analysis.condition import assess
from vsr_deploy.video.analysis.dct_statistics import Figures, measure
from vsr_deploy.video.analysis.degradation import (
    NO_DEGRADATION,
    RULES,
    RUN_FRAMES,
    Rule,
    degradation_kind,
    degradation_score,
)
from vsr_deploy.video.analysis.probe import probe_file
from vsr_deploy.video.input.footage import find_footage

CLEAN_WEIGHT = 2  # restoring clean video loses detail, while leaving degraded video alone loses nothing
RIDGE = 0.05
NEWTON_STEPS = 20
FOLDS = 5


class Example(NamedTuple):
    source: str
    recipe: str
    degradation: str
    figures: Figures


def fit_rule(examples: Sequence[Example], degradation: str) -> Rule:
    """Logistic regression of one kind of degradation against clean video, on the figures that its rule names."""
    names = list(RULES[degradation].weights)
    examples = [example for example in examples if example.degradation in (degradation, NO_DEGRADATION)]
    figures = np.array([[getattr(example.figures, name) for name in names] for example in examples])
    is_degraded = np.array([example.degradation == degradation for example in examples])
    importance = np.where(is_degraded, 1, CLEAN_WEIGHT)

    mean = figures.mean(axis=0)
    spread = figures.std(axis=0)
    inputs = np.column_stack([(figures - mean) / spread, np.ones(len(figures))])
    solution = np.zeros(inputs.shape[1])
    for _ in range(NEWTON_STEPS):
        chance = 0.5 + 0.5 * np.tanh(inputs @ solution / 2)
        gradient = inputs.T @ (importance * (chance - is_degraded)) + RIDGE * solution
        curvature = (inputs.T * importance * chance * (1 - chance)) @ inputs + RIDGE * np.eye(len(solution))
        solution -= np.linalg.solve(curvature, gradient)

    weights = solution[:-1] / spread
    bias = solution[-1] - weights @ mean
    return Rule(round(float(bias), 2), dict(zip(names, weights.round(2).tolist(), strict=True)))


def cross_validate(examples: Sequence[Example]) -> None:
    right: Counter[str] = Counter()
    for fold in range(FOLDS):
        left_out = {example.source for example in examples if zlib.crc32(example.source.encode()) % FOLDS == fold}
        kept = [example for example in examples if example.source not in left_out]
        rules = [fit_rule(kept, degradation) for degradation in RULES]
        for example in examples:
            if example.source in left_out:
                looks_degraded = any(rule.score(example.figures) > 0 for rule in rules)
                right[example.recipe] += looks_degraded == (example.degradation != NO_DEGRADATION)
    for recipe, count in sorted(Counter(example.recipe for example in examples).items()):
        print(f"{recipe:26}right in {right[recipe]} of {count}")


def fit(options: argparse.Namespace) -> None:
    examples = []
    for case in cases(options.data, np.random.default_rng(0)):
        if figures := measure(case.luma):
            examples.append(Example(case.source, case.recipe, case.degradation, figures))
    for degradation in RULES:
        print(f"{degradation}: {fit_rule(examples, degradation)}")
    cross_validate(examples)


def choices(options: argparse.Namespace) -> Iterator[tuple[str, str, bool]]:
    """Each clip's name, the degradation that is found in it, and whether it is degraded."""
    for footage in find_footage(options.sharp):
        sharp = np.stack(list(islice(footage.frames(), options.frames)))
        sharp = sharp[:, : sharp.shape[1] // 4 * 4, : sharp.shape[2] // 4 * 4]
        for scale, degradation in product((4, 2), DEGRADATIONS):
            run = luma_codes(islice(degrade(sharp, degradation, scale), RUN_FRAMES))
            figures = measure(run)
            kind = degradation_kind([figures]) if figures and degradation_score([figures]) > 0 else NO_DEGRADATION
            yield f"{footage.path.name} ×{scale} {degradation}", kind, degradation not in REDUCTIONS
    for footage in find_footage(options.degraded):
        yield footage.path.name, assess(probe_file(footage.path)).degradation, True


def check(options: argparse.Namespace) -> None:
    wrong = []
    for name, degradation, is_degraded in choices(options):
        print(f"{name:32}{degradation}", flush=True)
        if (degradation != NO_DEGRADATION) != is_degraded:
            wrong.append(name)
    if wrong:
        sys.exit(f"Wrong: {', '.join(wrong)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    fitting = commands.add_parser("fit")
    fitting.add_argument("data", type=Path, help="sharp stills and videos, of 384×256 or more")
    fitting.set_defaults(run=fit)
    checking = commands.add_parser("check")
    checking.add_argument("--sharp", type=Path, required=True, help="sharp videos that the rules were not fitted on")
    checking.add_argument("--degraded", type=Path, required=True, help="videos that are degraded as they are")
    checking.add_argument("--frames", type=int, default=20, help="of each sharp video")
    checking.set_defaults(run=check)
    arguments = parser.parse_args()
    arguments.run(arguments)
