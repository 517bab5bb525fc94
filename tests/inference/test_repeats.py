"""Repeated frames are computed once, and nothing else is taken for a repeat."""

import random
from collections import deque

import numpy as np
import pytest

from tests.inference.steps import Delay, through
from tests.support import ROOT, ffmpeg
from vsr_deploy.inference.repeats import MOST_WAITING, RepeatDetector, SkippingRepeats

HEIGHT = 72
WIDTH = 128


def drawing(number):
    return np.random.default_rng(number).random((3, 16, 16), np.float32)


def repeats_in(frames):
    detector = RepeatDetector()
    return [detector.is_repeat(frame) for frame in frames]


class Model(Delay):
    """Doubles each frame, once it has read `lookahead` more."""

    runs = 0

    def result(self, frame):
        self.runs += 1
        return 2 * frame


def skipping_repeats(model, frames):
    return through(SkippingRepeats(model, RepeatDetector().is_repeat), frames)


@pytest.mark.parametrize("lookahead", [0, 1, 3])
def test_each_frame_gets_its_own_result_and_each_drawing_is_computed_once(lookahead):
    rng = random.Random(lookahead)
    for count in range(12):
        holds = [rng.choice([1, 1, 2, 3, MOST_WAITING, MOST_WAITING + 1, 70]) for _ in range(count)]
        frames = [drawing(number) for number, hold in enumerate(holds) for _ in range(hold)]
        model = Model(lookahead)
        results = list(skipping_repeats(model, frames))
        np.testing.assert_array_equal(results, [2 * frame for frame in frames])
        assert model.runs == count


@pytest.mark.parametrize("lookahead", [0, 2])
def test_a_long_still_is_not_read_far_ahead(lookahead):
    frames = deque([drawing(0)] * 200)

    def reader():
        while frames:
            yield frames.popleft()

    for delivered, _ in enumerate(skipping_repeats(Model(lookahead), reader()), start=1):
        assert 200 - len(frames) - delivered <= (MOST_WAITING if lookahead else 0)
    assert delivered == 200


def test_a_caller_may_fill_one_array_again_and_again():
    array = np.empty_like(drawing(0))

    def refilled():
        for number in range(3):
            array[...] = drawing(number)
            yield array

    assert repeats_in(refilled()) == [False, False, False]


def test_a_change_of_size_is_no_repeat():
    assert repeats_in([np.zeros((3, 4, 4)), np.zeros((3, 1, 4))]) == [False, False]


def test_one_faint_change_after_a_large_one_is_kept():
    touched = drawing(1)
    touched[0, 3, 3] += 1 / 255
    assert repeats_in([drawing(0), drawing(1), drawing(1), drawing(1), touched]) == [False, False, True, True, False]


def test_a_slow_fade_and_a_small_change_are_kept_in_the_midst_of_animation():
    large = [np.tile(drawing(number), (1, 16, 16)) for number in range(4)]
    on_twos = [frame for frame in large for _ in range(2)]
    blink = large[-1].copy()
    blink[:, 8:11, 8:11] += 0.15
    fade = [large[-1] - level / 255 for level in (1, 2, 3)]
    assert repeats_in([*on_twos, blink])[-2:] == [True, False]
    assert repeats_in([*on_twos, *fade])[-4:] == [True, False, False, False]


def compressed(hold):
    """Twelve frames of the sample, each shown `hold` times, after x264 at its default quality."""
    raw = "-f", "rawvideo", "-pix_fmt", "gbrp", "-s", f"{WIDTH}x{HEIGHT}"
    decoded = ffmpeg("-i", ROOT / "samples" / "city.mp4", "-frames", 12, *raw, "-")
    held = np.frombuffer(decoded, np.uint8).reshape(12, -1).repeat(hold, axis=0)
    ffmpeg(*raw, "-i", "-", "-pix_fmt", "yuv420p", "-threads", 1, "held.mp4", stdin=held.tobytes())
    return np.frombuffer(ffmpeg("-i", "held.mp4", *raw, "-"), np.uint8).reshape(-1, 3, HEIGHT, WIDTH) / np.float32(255)


def test_repeats_are_found_through_lossy_compression():
    frames = compressed(hold=2)
    found = repeats_in(frames)
    exact = sum(np.array_equal(*pair) for pair in zip(frames[::2], frames[1::2], strict=True))
    assert not any(found[::2])
    assert sum(found) >= 10 > exact


def test_footage_with_no_repeats_loses_no_frame():
    assert not any(repeats_in(compressed(hold=1)))
