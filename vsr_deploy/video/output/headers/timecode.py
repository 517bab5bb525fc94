"""The SMPTE timecode of the first frame, which files carry as a tag."""

import math
import re
from fractions import Fraction

_TIMECODE = re.compile(r"(\d{1,2}):([0-5]\d):([0-5]\d)([:;.,])(\d{1,5})")  # any separator but the colon is drop-frame
_MINUTES_A_DAY = 24 * 60
_LEEWAY = 0.05  # frames, by which a time that was rounded to milliseconds may be past its frame


def moved(timecode: str, rate: Fraction, seconds: float, new_rate: Fraction) -> str | None:
    """The timecode of the first frame at `new_rate` from `seconds` later on. None if it can't be worked out."""
    if not seconds and round(rate) == round(new_rate):
        return timecode
    match = _TIMECODE.fullmatch(timecode.strip())
    if match is None or int(match[5]) >= round(rate) or not round(new_rate):
        return None
    hour, minute, second, frame = (int(match[group]) for group in (1, 2, 3, 5))
    old = _Counter(rate, drops=match[4] != ":")
    new = _Counter(new_rate, drops=old.dropped > 0)

    position = old.frames_before(60 * hour + minute, second, frame) + seconds * rate
    if old.dropped and not new.dropped:  # film has no drop-frame counting, so it starts from the same label
        position += old.label_number(math.floor(position + _LEEWAY)) - math.floor(position + _LEEWAY)
    return new.label(math.ceil(position * new.base / old.base - _LEEWAY))


class _Counter:
    """Labels frames at one rate. Drop-frame counting skips the first labels of each minute, but for every tenth."""

    def __init__(self, rate: Fraction, drops: bool) -> None:
        self.base = round(rate)
        self.dropped = self.base // 15 if drops and self.base % 30 == 0 else 0

    def frames_before(self, minutes: int, second: int, frame: int) -> int:
        return (60 * minutes + second) * self.base + frame - self.dropped * (minutes - minutes // 10)

    def label_number(self, frames: int) -> int:
        """How many labels come before this frame's, with those that are skipped."""
        short_minute = 60 * self.base - self.dropped
        tens, rest = divmod(frames, 10 * short_minute + self.dropped)
        short_minutes_begun = 9 * tens + max(rest - self.dropped, 0) // short_minute
        return frames + self.dropped * short_minutes_begun

    def label(self, frames: int) -> str:
        seconds, frame = divmod(self.label_number(frames), self.base)
        minutes, second = divmod(seconds, 60)
        hour, minute = divmod(minutes % _MINUTES_A_DAY, 60)
        separator = ";" if self.dropped else ":"
        return f"{hour:02}:{minute:02}:{second:02}{separator}{frame:02}"
