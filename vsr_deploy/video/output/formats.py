"""The containers and codecs that can be written."""

from dataclasses import dataclass
from pathlib import Path

from msgspec import Struct

from vsr_deploy.errors import UsageError, unknown_name
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.output.audio_codecs import holds_sound
from vsr_deploy.video.source import Hdr, Ratio

CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm", ".y4m": "y4m"}
CONTAINER_NAMES = ("mp4", "mkv", "mov", "webm")  # of --container
PICTURE_CODECS = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".jpg": "jpeg", ".jpeg": "jpeg"}
BARE_CONTAINERS = ("y4m", "pictures")  # they hold no other streams, no tags and no times
KEEPS_DISPLAY_MATRIX = ("mp4", "mov")  # elsewhere players ignore it, so the pixels are turned
# Without it, x264's output on an AVX-512 CPU depends on stale memory at most widths, and differs from run to run.
X264_REPEATABLE = "cpu-independent=1"

_QUICK_X26X_PRESETS = ("ultrafast", "superfast", "veryfast")
_SLOW_X26X_PRESETS = ("faster", "fast", "medium", "slow", "slower", "veryslow")  # they look further ahead
_X26X_PRESETS = _QUICK_X26X_PRESETS + _SLOW_X26X_PRESETS
_NVENC_PRESETS = tuple(f"p{level}" for level in range(1, 8))
_MPEG_CONTAINERS = ("mp4", "mov", "matroska")
_WEB_CONTAINERS = ("mp4", "matroska", "webm")

# How an encoder's memory grows.
_MORE_FOR_A_THREAD = 0.08
_TIMES_FOR_DEEP_SAMPLES = 1.7
_TIMES_FOR_A_SLOW_PRESET = 2.5


@dataclass(frozen=True)
class Codec:
    encoder: str  # FFmpeg's name
    containers: tuple[str, ...]
    depths: tuple[int, ...] = (8, 10)
    crf: int | None = None  # the default
    most_crf: int = 51
    preset: str | None = None  # the default
    presets: tuple[str, ...] = ()
    has_444: bool = False
    has_alpha: bool = False
    has_captions: bool = False
    tags_siting: bool = False
    working_bytes: int = 20  # the encoder's memory for each 8-bit pixel, with one thread


def _x26x(encoder: str, depths: tuple[int, ...], crf: int, working_bytes: int) -> Codec:
    return Codec(
        encoder,
        _MPEG_CONTAINERS,
        depths,
        crf,
        preset="veryfast",
        presets=_X26X_PRESETS,
        has_444=True,
        has_captions=True,
        tags_siting=True,
        working_bytes=working_bytes,
    )


def _nvenc(encoder: str, containers: tuple[str, ...], depths: tuple[int, ...], crf: int, most_crf: int) -> Codec:
    return Codec(encoder, containers, depths, crf, most_crf, preset="p5", presets=_NVENC_PRESETS, has_captions=True)


CODECS = {
    "h264": _x26x("libx264", depths=(8, 10), crf=18, working_bytes=70),
    "hevc": _x26x("libx265", depths=(8, 10, 12), crf=20, working_bytes=120),
    "av1": Codec(
        "libsvtav1",
        _WEB_CONTAINERS,
        crf=26,
        most_crf=63,
        preset="9",
        presets=tuple(map(str, range(14))),
        working_bytes=250,
    ),
    "vp9": Codec(
        "libvpx-vp9",
        _WEB_CONTAINERS,
        depths=(8,),
        crf=24,
        most_crf=63,
        preset="4",
        presets=tuple(map(str, range(9))),
        has_alpha=True,
        working_bytes=110,
    ),
    "prores": Codec(
        "prores_ks",
        ("mov", "matroska"),
        depths=(10,),
        preset="hq",
        presets=("proxy", "lt", "standard", "hq", "4444", "4444xq"),
        has_alpha=True,
    ),
    "ffv1": Codec("ffv1", ("matroska",), has_alpha=True, tags_siting=True),
    "h264_nvenc": _nvenc("h264_nvenc", _MPEG_CONTAINERS, depths=(8,), crf=19, most_crf=51),
    "hevc_nvenc": _nvenc("hevc_nvenc", _MPEG_CONTAINERS, depths=(8, 10), crf=21, most_crf=51),
    "av1_nvenc": _nvenc("av1_nvenc", _WEB_CONTAINERS, depths=(8, 10), crf=26, most_crf=63),
    "y4m": Codec("rawvideo", ("y4m",), tags_siting=True),
    "png": Codec("png", ("pictures",), depths=(8, 16), has_alpha=True),
    "tiff": Codec("tiff", ("pictures",), depths=(8, 16), has_alpha=True),
    "jpeg": Codec("mjpeg", ("pictures",), depths=(8,)),
}
_ALIASES = {"h265": "hevc", "x264": "h264", "x265": "hevc", "avc": "h264", "jpg": "jpeg", "nvenc": "h264_nvenc"}
_ALIASES |= {"h.264": "h264", "h.265": "hevc"}
_ALIASES |= {codec.encoder: name for name, codec in CODECS.items()}


def codec_name(name: str) -> str:
    """The name in `CODECS` of what a user calls a codec."""
    name = _ALIASES.get(name.lower(), name.lower())
    if name not in CODECS:
        raise unknown_name("codec", name, CODECS)
    return name


def endings_of(containers: tuple[str, ...]) -> str:
    """For a message: ".mov or .mkv"."""
    return " or ".join(suffix for suffix, kind in CONTAINERS.items() if kind in containers)


def require_place_for(codec: str, container: str, called: str | None = None) -> None:
    containers = CODECS[codec].containers
    if container not in containers:
        names = endings_of(containers) or f"like frames/%06d.{codec}"
        raise UsageError(f"{called or codec} can't be written as {container}: name the output {names}")


@dataclass(frozen=True)
class AskedFormat:
    """What the options say of an output. It names those that go into a folder."""

    codec: str | None = None
    audio_codec: str | None = None
    container: str | None = None  # a file name's ending, without the dot

    def fits(self, container: str) -> bool:
        holds_video = self.codec is None or container in CODECS[self.codec].containers
        return holds_video and holds_sound(container, self.audio_codec)

    @property
    def picture_suffix(self) -> str:
        return f".{self.codec or 'png'}".replace("jpeg", "jpg")

    def output_name(self, name: str) -> str:
        """A video keeps its name. With no container asked for, it keeps its own if that fits, or gets Matroska."""
        path = Path(name)
        own = CONTAINERS.get(path.suffix.lower())
        if self.container is None and own and self.fits(own):
            return name
        return f"{path.stem}.{self.container or 'mkv'}"


class Encoding(Struct, frozen=True):
    """All that the encoder and the muxer need to know."""

    container: str
    codec: str
    width: int  # of the whole frame, padding included
    height: int
    pixels: Pixels
    rate: Ratio
    ticks_per_second: int
    pixel_aspect: Ratio
    matrix: int
    primaries: int
    transfer: int
    hdr: Hdr | None
    display_matrix: tuple[int, ...]
    crf: float | None
    preset: str | None
    threads: int = 1  # the encoders' output depends on it
    crop: Margins = NO_MARGINS  # of the input, as it is stored
    padding: Margins = NO_MARGINS
    options: tuple[tuple[str, str], ...] = ()  # the user's own, for the encoder
    tuning: tuple[tuple[str, str], ...] = ()  # the project's, which those go on top of: see tuning.py

    @property
    def picture_size(self) -> tuple[int, int]:
        """The width and height inside the padding."""
        return self.padding.inner_size(self.width, self.height)

    @property
    def working_bytes(self) -> int:
        """An estimate of the encoder's memory."""
        for_a_pixel = CODECS[self.codec].working_bytes * (1 + _MORE_FOR_A_THREAD * self.threads)
        if self.pixels.depth > 8:
            for_a_pixel *= _TIMES_FOR_DEEP_SAMPLES
        if self.preset in _SLOW_X26X_PRESETS:
            for_a_pixel *= _TIMES_FOR_A_SLOW_PRESET
        return round(for_a_pixel * self.width * self.height)
