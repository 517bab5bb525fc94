"""What each `--preset` stands for. An option that the user gives wins over its part of the preset."""

from dataclasses import dataclass, field
from typing import Literal

from vsr_deploy.video.output.audio_codecs import SoundFormat

PresetName = Literal["tv", "web", "archive", "edit"]

_DISC_RATES = (48_000, 44_100, 32_000)  # Hz: those of discs, broadcasts and DV, which every player takes


@dataclass(frozen=True)
class Preset:
    """The defaults are those of a job without a preset."""

    container: str | None = None  # a file name's ending, without the dot
    codec: str | None = None  # None follows from the container and the input
    sound: SoundFormat = field(default_factory=SoundFormat)
    # The picture is for hardware decoders: 4:2:0 in limited range, 8 bits unless it is HDR, and H.264 within level 4.2.
    for_players: bool = False
    h264_crf: int | None = None
    square_pixels: bool = False
    screen: Literal["television", "any"] | None = None  # of Full HD. A television is filled, and is never upright
    constant_rate: bool = False


NO_PRESET = Preset()
PRESETS: dict[PresetName, Preset] = {
    "tv": Preset(
        container="mp4",
        sound=SoundFormat("aac", surround_codec="ac3", also_copied=("ac3",), rates=_DISC_RATES),
        for_players=True,
        square_pixels=True,
        screen="television",
    ),
    "web": Preset(
        container="mp4",
        sound=SoundFormat("aac", most_channels=2, rates=_DISC_RATES),
        for_players=True,
        h264_crf=20,
        square_pixels=True,
        screen="any",
    ),
    "archive": Preset(container="mkv", codec="ffv1"),
    "edit": Preset(
        container="mov",
        codec="prores",
        sound=SoundFormat("pcm", rates=(48_000,)),
        square_pixels=True,
        constant_rate=True,
    ),
}
