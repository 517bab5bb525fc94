"""Shape, colour and depth come out as they went in."""

import struct
from pathlib import Path

import numpy as np
import pytest

from tests.support import ffmpeg
from tests.video.recipes import (
    H264,
    decoded,
    display_aspect,
    halved,
    make,
    pattern,
    probe,
    psnr,
    toy_model,
    upscale,
    video,
)

SHORT = pattern(seconds=0.3)
SMOOTH = "-f", "lavfi", "-i", "testsrc2=s=8x6:r=10:d=0.3,format=gbrp,scale=64:48:flags=bilinear"
COLOUR_TAGS = "color_space", "color_range", "color_primaries", "color_transfer"
MASTERING = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50):max-cll=1000,400"


@pytest.mark.parametrize(
    ("matrix", "output"),
    [((0, 1, 1, 0), "out.mp4"), *((matrix, "out.mkv") for matrix in [(0, 1, -1, 0), (0, -1, 1, 0), (-1, 0, 0, 1)])],
)
def test_rotation_and_mirroring(matrix, output):
    data = bytearray(make("in.mp4", *SMOOTH, *H264, "-pix_fmt", "yuv420p").read_bytes())
    a, b, c, d = (value << 16 for value in matrix)
    struct.pack_into(">9i", data, data.index(b"tkhd") + 44, a, b, 0, c, d, 0, 0, 0, 1 << 30)
    Path("in.mp4").write_bytes(data)
    upscale("in.mp4", output, "--crf", 0)
    assert np.array_equal(halved(decoded(output)), decoded("in.mp4"))
    assert psnr(decoded(output, "rgb24", "4:4"), decoded("in.mp4", "rgb24", "4:4")) > 30


@pytest.mark.parametrize(
    ("output", "arguments"),
    [
        ("out.mp4", ()),
        ("out.mkv", ("--lossless",)),
        ("out.webm", ()),
        ("out.mov", ("--size", "200x200")),
        ("o.y4m", ()),
    ],
)
def test_anamorphic_pixels_keep_the_display_aspect(output, arguments):
    source = make("in.mkv", *SHORT, "-vf", "setdar=16/9", "-c:v", "mpeg2video")
    upscale(source, output, *arguments)
    assert display_aspect(video(output)) == pytest.approx(16 / 9, rel=0.003)


@pytest.mark.parametrize(
    ("matrix", "codes", "planes"),
    [("bt709", "tv", "rgb"), ("bt709", "pc", "y"), ("smpte170m", "pc", "rgb"), (None, "tv", "y")],
)
def test_no_colour_shift(matrix, codes, planes):
    convert = f"scale=out_color_matrix={matrix or 'bt601'}:out_range={codes},format=yuv444p"
    tags = ("-colorspace", matrix, "-color_range", codes, "-color_primaries", "bt709", "-color_trc", "bt709")
    source = make("in.mkv", *SMOOTH, "-vf", convert, *(tags if matrix else ()), "-c:v", "libx264", "-crf", 0)
    upscale(source, "out.mp4", "--crf", 0, model=toy_model(planes=planes))
    difference = decoded("out.mp4", "rgb24", "64:48", left_sited=True) - decoded(source, "rgb24")
    assert np.abs(difference.mean(axis=(0, 1, 2))).max() < 0.7
    assert np.abs(difference).mean() < 2.5
    assert [video("out.mp4")[key] for key in COLOUR_TAGS] == [matrix or "smpte170m", codes, "bt709", "bt709"]


def test_an_rgb_model_and_a_png_output_use_the_input_s_matrix():
    tags = "-vf", "scale=out_color_matrix=bt709,format=yuv444p", "-colorspace", "bt709"
    source = make("in.mkv", *SMOOTH, *tags, "-frames:v", 1, "-c:v", "ffv1")
    for planes in "y", "rgb":
        upscale(source, f"{planes}.png", model=toy_model(planes=planes))
        assert psnr(halved(decoded(f"{planes}.png", "rgb24")), decoded(source, "rgb24")) > 40


@pytest.mark.parametrize(("siting", "across", "down"), [("left", 0.5, 1), ("center", 1, 1), ("topleft", 0.5, 0.5)])
def test_chroma_stays_in_place(siting, across, down):
    """Cb is a ramp across the picture and Cr a ramp down it, so each sample's value says where it lies."""

    def ramps(height, width, slope):
        x, y = np.meshgrid(2 * np.arange(width // 2) + across, 2 * np.arange(height // 2) + down)
        return np.stack([x, y]) * slope

    data = np.concatenate([np.full(32 * 32, 512), ramps(32, 32, 24).ravel()]).astype("<u2").tobytes()
    raw = "-f", "rawvideo", "-pix_fmt", "yuv420p10le", "-s", "32x32", "-i", "-"
    make("in.mkv", *raw, "-chroma_sample_location", siting, "-c:v", "ffv1", stdin=data)
    upscale("in.mkv", "out.mkv", "--lossless")
    chroma = np.frombuffer(ffmpeg("-i", "out.mkv", "-f", "rawvideo", "-"), "<u2")[64 * 64 :].reshape(2, 32, 32)
    assert video("out.mkv")["chroma_location"] == siting
    assert np.abs((chroma - ramps(64, 64, 12))[:, 8:-8, 8:-8].mean(axis=(1, 2))).max() < 1  # a wrong siting is 6 off


@pytest.mark.parametrize(
    ("output", "arguments", "transfer"),
    [
        ("out.mp4", (), "smpte2084"),
        ("out.mp4", ("--codec", "h264"), "arib-std-b67"),
        ("out.webm", (), "smpte2084"),
        ("out.mkv", ("--lossless",), "smpte2084"),
    ],
)
def test_hdr_keeps_depth_tags_and_mastering_data(output, arguments, transfer):
    tags = "-pix_fmt", "yuv420p10le", "-colorspace", "bt2020nc", "-color_primaries", "bt2020", "-color_trc", transfer
    source = make("in.mkv", *SHORT, *tags, "-c:v", "libx265", "-x265-params", f"log-level=none:{MASTERING}")
    warnings = upscale(source, output, *arguments)["warnings"]
    assert ["hardware decoders" in warning for warning in warnings] == ([True] if "h264" in arguments else [])
    found = probe(output, "-show_streams", "-show_frames")
    stream = found["streams"][0]
    assert [stream[key] for key in ("pix_fmt", *COLOUR_TAGS)] == ["yuv420p10le", "bt2020nc", "tv", "bt2020", transfer]
    if "h264" in arguments:  # this FFmpeg doesn't parse it from H.264, so look for the white point in the SEI message
        assert struct.pack(">2H", 15635, 16450) in Path(output).read_bytes()
        return
    entries = [*stream.get("side_data_list", []), *found["frames"][0].get("side_data_list", [])]
    data = {key: value for entry in entries for key, value in entry.items()}
    values = [
        np.divide(*map(int, data[key].split("/"))) for key in ("red_x", "green_y", "max_luminance", "min_luminance")
    ]
    assert values == pytest.approx([0.68, 0.69, 1000, 0.005], rel=0.01)
    assert (data["max_content"], data["max_average"]) == (1000, 400)


@pytest.mark.parametrize(
    "pix_fmt", ["yuv420p", "yuv420p12le", "yuv422p10le", "yuv444p16le", "yuv411p", "yuva420p", "gray", "gray12le"]
)
def test_lossless_keeps_the_pixel_format_and_every_luma_code(pix_fmt):
    source = make("in.mkv", *SMOOTH, "-pix_fmt", pix_fmt, "-frames:v", 1, "-c:v", "ffv1")
    upscale(source, "out.mkv", "--lossless")
    assert video("out.mkv")["pix_fmt"] == pix_fmt
    kind = "<u2" if pix_fmt.endswith("le") else "u1"
    before, after = (np.frombuffer(ffmpeg("-i", path, "-f", "rawvideo", "-"), kind) for path in (source, "out.mkv"))
    assert np.array_equal(after[: 96 * 128].reshape(96, 128)[::2, ::2], before[: 48 * 64].reshape(48, 64))


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"),
    [
        ("in.avi", "rawvideo", "bgr24"),
        ("in.avi", "rawvideo", "uyvy422"),
        ("in.avi", "mjpeg", "yuvj422p"),
        ("in.nut", "rawvideo", "nv12"),
        ("in.mkv", "ffv1", "yuv410p"),
        ("in.mkv", "ffv1", "gbrp10le"),
        ("in.mov", "png", "pal8"),
        ("in.mov", "png", "rgb48be"),
        ("in.mov", "png", "ya8"),
        ("in.mov", "png", "gray16be"),
        ("in.gif", "gif", "rgb8"),
    ],
)
def test_any_pixel_format_gives_a_plain_mp4(name, codec, pix_fmt):
    source = make(name, *SMOOTH, "-c:v", codec, "-pix_fmt", pix_fmt)
    warnings = upscale(source, "out.mp4", "--crf", 1)["warnings"]
    assert len(warnings) == pix_fmt.endswith("be") and all("10 of the input's 16 bits" in line for line in warnings)
    assert "420p" in video("out.mp4")["pix_fmt"]
    assert psnr(decoded("out.mp4", "rgb24", "8:6"), decoded(source, "rgb24", "8:6")) > 30


@pytest.mark.parametrize("pix_fmt", ["bgr0", "gbrp10le"])
def test_lossless_rgb_stays_rgb_and_keeps_the_network_s_luma(pix_fmt):
    source = make("in.mkv", *SHORT, "-pix_fmt", pix_fmt, "-c:v", "ffv1")  # pure colours with hard edges
    upscale(source, "out.mkv", "--lossless")
    assert video("out.mkv")["pix_fmt"] == pix_fmt
    before, after = (decoded(path, "rgb48be") @ [0.299, 0.587, 0.114] / 257 for path in (source, "out.mkv"))
    assert np.abs(after - before.repeat(2, 1).repeat(2, 2)).max() < 1


@pytest.mark.parametrize(
    ("name", "codec", "output", "arguments"),
    [
        ("in.webm", ("libvpx-vp9", "-pix_fmt", "yuva420p"), "out.webm", ()),
        ("in.mov", ("png",), "out.mov", ()),
        ("in.mov", ("png",), "out.mkv", ("--lossless",)),
        ("in.mov", ("png",), "out.mp4", ()),
    ],
)
def test_alpha_is_kept_or_warned_of(name, codec, output, arguments):
    make(name, *SHORT, "-vf", "format=gbrap,geq=r='r(X,Y)':g='g(X,Y)':b='b(X,Y)':a='4*X'", "-c:v", *codec)
    warnings = upscale(name, output, *arguments)["warnings"]
    if output == "out.mp4":
        assert "alpha" in warnings[0]
    else:
        alpha = decoded(output, "rgba", decoder=("-c:v", "libvpx-vp9") if output == "out.webm" else ())[..., 3]
        assert np.abs(halved(alpha) - 4 * np.arange(64)).mean() < 2


@pytest.mark.parametrize(("size", "frames"), [((33, 17), 3), ((1, 1), 2), ((2, 50), 1)])
def test_odd_sizes_tiny_frames_and_one_frame(size, frames):
    source = make("in.mkv", *pattern(), "-vf", "scale={}:{}".format(*size), "-frames:v", frames, "-c:v", "ffv1")
    upscale(source, "out.mp4", "--crf", 0)
    assert psnr(halved(decoded("out.mp4")), decoded(source)) > 45


def test_the_size_and_pixel_format_may_change_midway():
    parts = [("64x48", "yuv420p"), ("32x24", "yuv444p"), ("96x72", "yuv420p")]
    data = b"".join(ffmpeg(*pattern(size), "-pix_fmt", form, *H264, "-f", "h264", "-") for size, form in parts)
    Path("in.h264").write_bytes(data)
    upscale("in.h264", "out.mp4", model=toy_model("trails"))
    assert decoded("out.mp4").shape == (30, 96, 128)
    assert min(map(psnr, decoded("out.mp4", size="8:6"), decoded("in.h264", size="8:6"))) > 27


@pytest.mark.parametrize(
    ("arguments", "size"),
    [
        (("--scale", 1.5), (96, 72)),
        (("--scale", 3.03), (194, 146)),
        (("--scale", 1), (64, 48)),
        (("--size", "x120"), (160, 120)),
        (("--size", "101x75"), (101, 75)),
    ],
)
def test_any_scale_or_size(arguments, size):
    source = make("in.mkv", *SMOOTH, "-pix_fmt", "yuv420p", "-c:v", "ffv1")
    upscale(source, "out.mp4", "--crf", 0, *arguments)
    stream = video("out.mp4")
    assert (stream["width"], stream["height"]) == size
    assert display_aspect(stream) == pytest.approx(4 / 3, rel=0.003)
    assert psnr(decoded("out.mp4", size="64:48"), decoded(source)) > 40


@pytest.mark.parametrize(
    ("codec", "output"),
    [("h264", "o.mov"), ("hevc", "o.mkv"), ("av1", "o.mp4"), ("vp9", "o.mp4"), ("prores", "o.mov"), ("ffv1", "o.mkv")],
)
def test_each_codec_joins_its_segments(codec, output):
    source = make("in.mp4", *pattern(), *H264)
    upscale(source, output, "--codec", codec, "--segment-seconds", 0.3)
    assert video(output)["codec_name"] == codec
    assert min(map(psnr, halved(decoded(output)), decoded(source))) > 30
