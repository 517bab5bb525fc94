"""--preset, --container and --audio-codec, as ffprobe sees their results."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import vsr_deploy
from tests.support import cli, need_data, refusal
from tests.video.output.media import pitch, samples, with_teletext
from tests.video.recipes import (
    H264,
    TONE,
    decoded,
    display_aspect,
    frame_times,
    make,
    packet_hashes,
    pattern,
    psnr,
    streams,
    toy_model,
    turned,
    upscale,
    video,
)
from vsr_deploy.jobs.options import Options
from vsr_deploy.jobs.plan.sizes import output_layout, wanted_scale
from vsr_deploy.video.colour.pixels import Pixels
from vsr_deploy.video.output.playback import playback_warnings
from vsr_deploy.video.output.selection import choose_encoding
from vsr_deploy.video.source import Source

SHORT = pattern(seconds=0.2)
SMALL = "--scale", 2  # where the size isn't under test
ENDINGS = {"tv": ".mp4", "web": ".mp4", "archive": ".mkv", "edit": ".mov"}
HDR = "-pix_fmt", "yuv420p10le", "-color_trc", "smpte2084", "-color_primaries", "bt2020", "-colorspace", "bt2020nc"


@pytest.fixture(autouse=True)
def output_folder(empty_current_folder):
    Path("new").mkdir()


def sounds(path):
    return [stream for stream in streams(path) if stream["codec_type"] == "audio"]


def tape(name="in.avi"):
    """Nothing about it suits a television: 10 bits, 4:2:2, narrow pixels and PCM at a low rate."""
    picture = "-vf", "setsar=8/9", "-pix_fmt", "yuv422p10le", "-c:v", "ffv1"
    return make(name, *SHORT, *TONE, *picture, "-c:a", "pcm_s16le", "-ar", 22050)


def surround(codec, layout="5.1"):
    return make("in.mkv", *SHORT, *TONE, *H264, "-af", f"aformat=channel_layouts={layout}", "-c:a", codec)


def assert_for_players(path, is_hdr=False):
    picture = video(path)
    expected = ("hevc", "Main 10", "yuv420p10le") if is_hdr else ("h264", "High", "yuv420p")
    assert (picture["codec_name"], picture["profile"], picture["pix_fmt"]) == expected
    assert is_hdr or picture["level"] <= 42
    assert picture["sample_aspect_ratio"] == "1:1"
    assert not any("rotation" in data for data in picture.get("side_data_list", []))
    data = Path(path).read_bytes()
    assert data[4:8] == b"ftyp" and data.index(b"moov") < data.index(b"mdat")


def assert_is_as_preset_says(preset, source, output):
    before, after = video(source), video(output)
    tracks = sounds(output)
    assert len(tracks) == len(sounds(source))
    if preset in ("tv", "web"):
        assert_for_players(output, before.get("color_transfer") in ("smpte2084", "arib-std-b67"))
    if preset == "tv":
        assert after["width"] <= 1920 and after["height"] <= 1080
        assert after["width"] == 1920 or after["height"] == 1080
        assert {track["codec_name"] for track in tracks} <= {"aac", "ac3"}
    elif preset == "web":
        assert max(after["width"], after["height"]) <= 1920 and min(after["width"], after["height"]) <= 1080
        assert all(track["codec_name"] == "aac" and track["channels"] <= 2 for track in tracks)
    elif preset == "archive":
        assert (after["codec_name"], after["pix_fmt"]) == ("ffv1", before["pix_fmt"].replace("yuvj", "yuv"))
        for track, original in zip(tracks, sounds(source), strict=True):
            assert track["codec_name"] in (original["codec_name"], "flac")
    else:
        assert (after["codec_name"], after["profile"], after["sample_aspect_ratio"]) == ("prores", "HQ", "1:1")
        assert all(track["codec_name"].startswith("pcm_") and track["sample_rate"] == "48000" for track in tracks)
        assert np.ptp(np.diff(frame_times(output))) < 0.001


@pytest.mark.parametrize("preset", ENDINGS)
def test_a_preset_settles_the_whole_file(preset):
    source = tape()
    output = Path(upscale(source, "new/", "--preset", preset)["output"])
    assert output == Path("new", "in" + ENDINGS[preset])
    assert_is_as_preset_says(preset, source, output)
    assert display_aspect(video(output)) == pytest.approx(display_aspect(video(source)), rel=0.01)
    assert psnr(decoded(output, "rgb24", "16:12"), decoded(source, "rgb24", "16:12")) > 30
    assert pitch(samples(output)) == pytest.approx(440, abs=2)


def real_files():
    for folder in "old-media", "containers":
        for preset in ENDINGS:
            yield pytest.param(folder, preset, id=f"{folder}-{preset}")


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "preset"), list(real_files()))
def test_each_preset_holds_on_real_files(folder, preset):
    """A stream that stops a file is named before any work, and may then be dropped."""
    source = need_data(folder)
    options = {"model": toy_model(), "preset": preset}
    if preset in ("archive", "edit"):
        options["size"] = "240p"  # they set no size, and are slow
    events = []
    summary = vsr_deploy.upscale_folder(source, "new", on_message=events.append, on_progress=events.append, **options)
    first_work = next(index for index, event in enumerate(events) if isinstance(event, vsr_deploy.Progress))
    early_warnings = [event.text for event in events[:first_work] if event.is_warning]

    refused = {"teletext.ts": "dvb_teletext"}
    if preset != "archive":
        refused["sample_with_pgs_subtitles.mkv"] = "hdmv_pgs_subtitle"
    if preset == "edit":
        refused["dvd-subtitles.vob"] = "dvd_subtitle"
    results = list(summary.done)
    for failure in summary.failed:
        if failure.input.name != "multiple-aac-tracks.mp4":  # which has no video
            codec = refused[failure.input.name]
            assert any(failure.input.name in warning and codec in warning for warning in early_warnings)
            results.append(vsr_deploy.upscale(failure.input, "new/", drop_unsupported=True, **options))
    assert {path.suffix for path in summary.ignored} <= {".md", ".tsv"}
    assert len(results) > 20
    for result in results:
        assert result.output.suffix == ENDINGS[preset]
        if result.input.suffix != ".gif" or preset != "archive":  # FFV1 has no palette
            assert_is_as_preset_says(preset, result.input, result.output)


@pytest.mark.parametrize(
    ("size", "pixel_aspect", "options", "expected"),
    [
        ((720, 480), (8, 9), {"preset": "tv"}, (1440, 1080)),
        ((720, 576), (64, 45), {"preset": "tv"}, (1920, 1080)),
        ((3840, 1600), (1, 1), {"preset": "tv"}, (1920, 800)),
        ((360, 640), (1, 1), {"preset": "tv"}, (608, 1080)),
        ((360, 640), (1, 1), {"preset": "tv", "pad": True}, (1920, 1080)),
        ((360, 640), (1, 1), {"preset": "web"}, (1080, 1920)),
        ((176, 144), (12, 11), {"preset": "web"}, (768, 576)),
        ((720, 480), (8, 9), {"preset": "edit"}, (2880, 2160)),
        ((720, 480), (8, 9), {"preset": "tv", "size": "2160p"}, (2880, 2160)),
        ((720, 480), (8, 9), {"preset": "tv", "scale": 2.0}, (1440, 1080)),
        ((720, 480), (8, 9), {"preset": "web", "size": (1280, 720)}, (1280, 720)),
    ],
)
def test_sizes_in_square_pixels(size, pixel_aspect, options, expected):
    source = Source(b"", 0, *size, Pixels("yuv"), (25, 1), 12000, pixel_aspect=pixel_aspect)
    layout = output_layout(source, Options(**options), 4, "mp4", takes_odd=False)
    assert (layout.frame, layout.pixel_aspect) == (expected, 1)
    assert Fraction(*layout.picture) == pytest.approx(source.display_aspect, rel=0.002)


def test_a_dvd_for_a_television_runs_the_model_that_1080p_does():
    dvd = Source(b"", 0, 720, 480, Pixels("yuv"), (25, 1), 12000, pixel_aspect=(32, 27))
    assert wanted_scale(dvd, Options(preset="tv")) == wanted_scale(dvd, Options(size="1080p")) < 2.5


def test_a_television_gets_upright_pixels_in_limited_range():
    source = turned(make("in.mp4", *SHORT, *H264, "-pix_fmt", "yuvj420p"))
    upscale(source, "out.mp4", "--preset", "tv", *SMALL)
    assert_for_players("out.mp4")
    assert psnr(decoded("out.mp4", size="12:16"), decoded(source, size="12:16")) > 35


def test_hdr_stays_hdr_and_the_run_says_so():
    source = make("in.mkv", *SHORT, *HDR, "-c:v", "ffv1")
    result = cli("upscale", source, "out.mp4", "--model", toy_model(), "--preset", "tv", *SMALL)
    assert "HDR, so it is kept as 10-bit hevc" in result.stderr
    assert_for_players("out.mp4", is_hdr=True)
    assert video("out.mp4")["color_transfer"] == "smpte2084"


def test_a_rate_beyond_the_level_loses_frames_and_no_time():
    source = make("in.mp4", *pattern(rate=120, seconds=0.2), *H264)
    upscale(source, "out.mp4", "--preset", "tv", *SMALL, "--segment-seconds", 0.07)
    assert frame_times("out.mp4") == pytest.approx(np.arange(12) / 60, abs=0.001)
    assert min(map(psnr, decoded("out.mp4", size="64:48"), decoded(source)[::2])) > 30


def test_a_single_frame_at_such_a_rate_is_kept():
    source = make("in.mp4", *pattern(rate=240), "-frames:v", 1, *H264)
    assert upscale(source, "out.mp4", "--preset", "tv", *SMALL)["frames"] == 1


def test_an_editor_gets_an_exact_rate_from_times_in_milliseconds():
    source = make("in.mkv", *pattern(rate="30000/1001", seconds=0.5), "-c:v", "ffv1")
    upscale(source, "out.mov", "--preset", "edit", "--start", 0.11)
    picture = video("out.mov")
    assert (picture["r_frame_rate"], picture["avg_frame_rate"], picture["nb_frames"]) == (*["30000/1001"] * 2, "11")


def test_an_editor_gets_a_constant_rate_with_each_picture_at_its_time():
    pause = "-vf", "select='not(between(n,3,7))'", "-vsync", "vfr"
    source = make("in.mkv", *pattern(), *pause, "-c:v", "ffv1")
    upscale(source, "out.mov", "--preset", "edit", "--segment-seconds", 0.3)
    assert frame_times("out.mov") == pytest.approx(np.arange(10) / 10)
    shown = decoded(source)[[0, 1, 2, 2, 2, 2, 2, 2, 3, 4]]
    assert min(map(psnr, decoded("out.mov", size="64:48"), shown)) > 35


@pytest.mark.slow
def test_noise_keeps_to_the_bit_rate_of_its_level():
    noise = "-f", "lavfi", "-i", "color=gray:s=480x270:r=50:d=3,noise=alls=100:allf=t+u"
    upscale(make("in.mkv", *noise, "-c:v", "ffv1"), "out.mp4", "--preset", "tv", "--crf", 5)
    assert video("out.mp4")["level"] == 42
    level_allows = 62_500_000 * 3 + 78_125_000  # bits: its rate for three seconds, and its buffer
    assert level_allows / 3 < 8 * Path("out.mp4").stat().st_size < level_allows


@pytest.mark.parametrize(
    ("output", "options", "codecs"),
    [
        ("out.mkv", "--preset tv", ["h264", "aac"]),
        ("out.webm", "--preset web", ["vp9", "opus"]),
        ("out.mp4", "--preset tv --codec hevc --audio-codec ac3", ["hevc", "ac3"]),
        ("new/", "--preset tv --lossless", ["ffv1", "aac"]),
        ("new/", "--preset archive --audio-codec flac", ["ffv1", "flac"]),
        ("new/", "--preset edit --container mkv --audio-codec none", ["prores"]),
    ],
)
def test_an_explicit_option_wins(output, options, codecs):
    result = upscale(tape(), output, *options.split(), *SMALL)
    assert [stream["codec_name"] for stream in streams(result["output"])] == codecs


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("out.mp4 --preset cinema", "tv, web, archive, edit"),
        ("out.mp4 --preset archive", "name the output .mkv"),
        ("out.mp4 --preset edit", "the codec of --preset edit"),
        ("out.y4m --preset tv", "is for a video file"),
        ("out%d.png --audio-codec aac", "is for a video file"),
        ("out.mkv --container mp4", "contradict"),
        ("out/ --container avi", "mp4, mkv, mov, webm"),
        ("out/ --container webm --codec h264", "h264 can't be written as webm"),
        ("out.mov --audio-codec flac", "flac can't be written as mov"),
        ("out.mp4 --audio-codec acc", "aac"),
    ],
)
def test_options_that_cannot_hold_are_refused(arguments, words):
    Path("in.avi").touch()
    assert words in refusal("upscale", "in.avi", *arguments.split(), exit_code=2)
    assert not list(Path().glob("out*"))


def test_a_folder_gets_one_container_and_hears_first_of_what_will_fail():
    Path("old").mkdir()
    tape("old/a.avi")
    make("old/a.mkv", *SHORT, *H264)
    with_teletext().rename("old/z.ts")
    messages = []
    options = {"model": toy_model(), "container": "MP4", "audio_codec": "AAC", "on_message": messages.append}
    summary = vsr_deploy.upscale_folder("old", "new", **options)
    assert sorted(path.name for path in Path("new").iterdir()) == ["a.avi.mp4", "a.mkv.mp4"]
    assert [track["codec_name"] for track in sounds("new/a.avi.mp4")] == ["aac"]
    assert [failure.input.name for failure in summary.failed] == ["z.ts"]
    assert messages[0].is_warning and "z.ts will fail" in messages[0].text and "dvb_teletext" in messages[0].text
    assert sum(message.text.startswith("Running") for message in messages) == len(summary.done)


def test_pictures_with_a_container_become_a_video_named_as_their_folder():
    Path("scans").mkdir()
    make("scans/%d.png", *SHORT)
    assert Path(upscale("scans", "new/", "--preset", "web")["output"]) == Path("new/scans.mp4")
    assert_for_players("new/scans.mp4")


@pytest.mark.parametrize("codec", ["aac", "ac3", "eac3", "mp3", "opus", "flac", "pcm"])
@pytest.mark.parametrize("layout", ["mono", pytest.param("7.1", marks=pytest.mark.slow)])
def test_each_audio_codec_keeps_the_sound_and_its_time(codec, layout):
    beep = "-f", "lavfi", "-i", "aevalsrc='gte(t,0.5)*sin(440*2*PI*t)/2':s=22050:d=1"
    source = make("in.mov", *SHORT, *beep, *H264, "-af", f"aformat=channel_layouts={layout}", "-c:a", "pcm_s16le")
    output = "out.mov" if codec == "pcm" else "out.mp4"
    result = upscale(source, output, "--audio-codec", codec)
    (track,) = sounds(output)
    assert track["codec_name"].removesuffix("_s16le") == codec
    assert len(result["warnings"]) == (track["channels"] < sounds(source)[0]["channels"])
    sound = samples(output)
    assert pitch(sound) == pytest.approx(440, abs=2)
    onset = np.argmax(np.abs(sound) > np.abs(sound).max() / 2) / 8000
    assert onset + float(track["start_time"]) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("original", "options", "expected"),
    [
        ("ac3", "--preset tv", None),
        ("aac", "--audio-codec aac", None),
        ("libvorbis", "--audio-codec copy", None),
        ("flac", "--preset tv", ("ac3", 6)),
        ("aac", "--preset web", ("aac", 2)),
    ],
)
def test_surround_sound_is_converted_only_where_it_must_be(original, options, expected):
    source = surround(original)
    upscale(source, "out.mp4", *options.split(), *SMALL)
    (track,) = sounds("out.mp4")
    if expected:
        assert (track["codec_name"], track["channels"]) == expected
    else:
        assert packet_hashes("out.mp4", "a") == packet_hashes(source, "a")


def test_sound_that_cannot_be_copied_as_asked_is_refused():
    assert "pcm_s16le" in refusal("upscale", tape(), "out.webm", "--model", toy_model(), "--audio-codec", "copy")


@pytest.mark.parametrize("codec", ["pcm_s16le", "mp2", "libopus"])
def test_default_sound_that_players_refuse_in_mp4_is_warned_of(codec):
    source = make("in.mkv", *SHORT, *TONE, *H264, "-c:a", codec)
    (warning,) = upscale(source, "out.mp4")["warnings"]
    assert "can't play" in warning and "--preset tv" in warning
    assert upscale(source, "advised.mp4", "--preset", "tv", *SMALL)["warnings"] == []


def test_a_dvd_at_its_default_size_is_pointed_to_the_preset():
    dvd = Source(b"", 0, 720, 480, Pixels("yuv", subsampling="420"), (25, 1), 12000)
    encoding = choose_encoding(dvd, "mp4", "h264", (2880, 1920), Fraction(8, 9), None, None)
    (warning,) = playback_warnings(dvd, encoding, is_default=True)
    assert "2880×1920 with a pixel aspect of 8:9" in warning and "--preset tv" in warning
    assert playback_warnings(dvd, encoding, is_default=False) == []
