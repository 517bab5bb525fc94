"""Telling degraded video from clean, on clips that the rules were not fitted on."""

import numpy as np
import pytest

from tests.support import ROOT, ffmpeg, need_data
from vsr_deploy.quality.degradations import DEGRADATIONS, REDUCTIONS, degrade
from vsr_deploy.video.analysis.condition import UNKNOWN_DEGRADATION, assess
from vsr_deploy.video.analysis.dct_statistics import measure
from vsr_deploy.video.analysis.degradation import NO_DEGRADATION, RUN_FRAMES, degradation_score
from vsr_deploy.video.analysis.probe import probe_file, probe_sequence
from vsr_deploy.video.analysis.storage import grade_storage
from vsr_deploy.video.input.footage import find_footage

CITY = ROOT / "samples/city.mp4"
LOSSLESS = "-c:v ffv1"
GOOD_H264 = "-pix_fmt yuv420p -crf 18 -preset veryfast"
FINE_H264 = "-pix_fmt yuv420p -crf 6 -preset veryfast"  # evidence enough, where the pictures give none
OLD_MPEG2 = "-c:v mpeg2video -q:v 8"
BLURRED_SURROUNDINGS = "split[all][part];[all]gblur=4[all];[part]crop=96:72[part];[all][part]overlay=80:36"
TERMINAL = ",".join(
    f"drawtext=text='make test && echo {7**row} passed':font=Mono:fontsize=13:fontcolor=white:x=8:y={16 * row}-2*n"
    for row in range(11)
)


def find_degradation(source):
    return assess(source).degradation


def made(folder, filters, encoder, source=("-i", CITY), frames=RUN_FRAMES):
    path = folder / "clip.mkv"
    ffmpeg(*source, "-vf", filters, "-frames:v", frames, *encoder.split(), "-threads", 1, path)
    return probe_file(path)


@pytest.mark.parametrize(
    ("filters", "encoder", "degradation"),
    [
        pytest.param("null", LOSSLESS, NO_DEGRADATION, id="clean"),
        pytest.param("null", GOOD_H264, NO_DEGRADATION, id="well compressed"),
        pytest.param("lutyuv=y='16+(val-16)/5'", FINE_H264, NO_DEGRADATION, id="dark"),
        pytest.param(BLURRED_SURROUNDINGS, FINE_H264, NO_DEGRADATION, id="shallow depth of field"),
        pytest.param("pad=320:240:32:48", GOOD_H264, NO_DEGRADATION, id="clean in black bars"),
        pytest.param("gblur=0.5", OLD_MPEG2, "blocky", id="blocky"),
        pytest.param("gblur=0.5,pad=320:240:26:42", OLD_MPEG2, "blocky", id="blocky in black bars"),
        pytest.param("gblur=1,noise=alls=12:allf=t", GOOD_H264, "noisy", id="noisy"),
        pytest.param("gblur=1,noise=alls=12:allf=t,pad=320:240:32:48", GOOD_H264, "noisy", id="noisy in black bars"),
        pytest.param("scale=iw*2.5:ih*2.5", LOSSLESS, "soft", id="enlarged"),
        pytest.param("gblur=1:steps=4,unsharp=7:7:1.5", GOOD_H264, "soft", id="soft under halos"),
    ],
)
def test_camera_footage(filters, encoder, degradation, tmp_path):
    assert find_degradation(made(tmp_path, filters, encoder)) == degradation


@pytest.mark.parametrize(
    "picture",
    [
        pytest.param(f"color=0x202428:s=256x144,{TERMINAL}", id="terminal"),
        pytest.param("color=white:s=256x144,drawgrid=w=64:h=48:t=8:c=gray", id="panels on the codec's grid"),
        "testsrc2=s=256x144",
        "smptebars=s=256x144",
    ],
)
@pytest.mark.parametrize("encoder", [LOSSLESS, "-pix_fmt yuv420p -crf 23"])
def test_screens_and_flat_art_are_not_degraded(picture, encoder, tmp_path):
    assert find_degradation(made(tmp_path, "null", encoder, source=("-f", "lavfi", "-i", picture))) == NO_DEGRADATION


@pytest.mark.parametrize("layout", ["yuv420p10le", "bgr0", "gray"])
@pytest.mark.parametrize(("filters", "degradation"), [("null", NO_DEGRADATION), ("gblur=1.8", "soft")])
def test_the_pixel_format_makes_no_difference(layout, filters, degradation, tmp_path):
    assert find_degradation(made(tmp_path, f"{filters},format={layout}", LOSSLESS)) == degradation


def test_combing_does_not_hide_softness(tmp_path):
    panning = "gblur=1.8,scale=512:288,crop=256:144:8*n:100,interlace=lowpass=0"
    source = made(tmp_path, panning, LOSSLESS)
    assert source.scan.kind == "interlaced"
    assert find_degradation(source) == "soft"


@pytest.mark.parametrize(("blurred_frames", "degradation"), [("lt(n,15)", NO_DEGRADATION), ("gte(n,15)", "soft")])
def test_most_of_the_video_decides_and_not_its_start(blurred_frames, degradation, tmp_path):
    assert find_degradation(made(tmp_path, f"gblur=1.8:enable='{blurred_frames}'", LOSSLESS, frames=72)) == degradation


def test_a_black_start_with_no_later_keyframe_is_read_past(tmp_path):
    assert (
        find_degradation(made(tmp_path, "gblur=1.8,tpad=start=14", f"{GOOD_H264} -sc_threshold 0", frames=36)) == "soft"
    )


@pytest.mark.parametrize("count", [1, 14])
def test_a_folder_of_pictures(count, tmp_path):
    ffmpeg("-i", CITY, "-vf", "gblur=1.8", "-frames:v", count, tmp_path / "%02d.png")
    assert find_degradation(probe_sequence(tmp_path, sorted(tmp_path.glob("*.png")), None)) == "soft"


SLIGHTLY_SOFT = (
    "gblur=0.55"  # too little for the rules to call it degraded, and too much to be evidence of the opposite
)


@pytest.mark.parametrize(
    ("filters", "encoder", "degradation", "finding"),
    [
        (SLIGHTLY_SOFT, LOSSLESS, NO_DEGRADATION, "looks clean"),
        (SLIGHTLY_SOFT, "-pix_fmt yuv420p -crf 10", NO_DEGRADATION, "looks clean"),
        (SLIGHTLY_SOFT, "-pix_fmt yuv420p -crf 23", UNKNOWN_DEGRADATION, "not clear whether"),
        ("null", "-pix_fmt yuv420p -crf 23", NO_DEGRADATION, "looks clean"),
        ("null", "-c:v mpeg2video -q:v 2", UNKNOWN_DEGRADATION, "standard-definition mpeg2video"),
        ("null", "-c:v wmv2 -q:v 2", UNKNOWN_DEGRADATION, "standard-definition wmv2"),
        ("crop=32:32", LOSSLESS, NO_DEGRADATION, "too blank or small"),
        ("lutyuv=y=100", "-pix_fmt yuv420p -crf 23", UNKNOWN_DEGRADATION, "too blank or small"),
    ],
)
def test_a_video_is_clean_only_on_evidence_from_its_pictures_or_its_file(
    filters, encoder, degradation, finding, tmp_path
):
    condition = assess(made(tmp_path, filters, encoder))
    assert condition.degradation == degradation
    assert finding in condition.finding


def test_the_bit_rate_is_the_videos_own_without_the_sound(tmp_path):
    path = tmp_path / "clip.mkv"
    ffmpeg("-i", CITY, "-f", "lavfi", "-i", "anoisesrc", "-map", "0:v", "-map", 1, "-t", 1, "-c:a", "pcm_s32le", path)
    video_bytes = len(ffmpeg("-i", path, "-an", "-c", "copy", "-f", "h264", "-"))
    stated_bits = float(grade_storage(probe_file(path)).description.split()[2])
    assert stated_bits == pytest.approx(8 * video_bytes / (25 * 256 * 144), rel=0.05)


def test_hdr_is_left_alone(tmp_path):
    assert (
        find_degradation(made(tmp_path, "gblur=1.8,format=yuv420p10le", f"{LOSSLESS} -color_trc smpte2084"))
        == NO_DEGRADATION
    )


@pytest.mark.parametrize("shape", [(1, 1), (8, 400), (40, 40)])
def test_tiny_frames_give_no_figures(shape):
    assert measure(np.random.default_rng(0).integers(0, 256, (2, *shape), np.uint8)) is None


@pytest.mark.slow
@pytest.mark.parametrize("scale", [4, 2])
@pytest.mark.parametrize("name", ["calendar", "city", "foliage", "walk"])
def test_every_reduction_of_vid4(name, scale):
    (footage,) = find_footage(need_data(f"vid4/{name}.mkv"))
    sharp = list(footage.frames())[:20]
    for degradation in DEGRADATIONS:
        run = np.stack(list(degrade(sharp, degradation, scale)))[:RUN_FRAMES]
        luma = (16 + run @ [65.481, 128.553, 24.966] / 255).round()
        assert (degradation_score([measure(luma)]) <= 0) == (degradation in REDUCTIONS), degradation
