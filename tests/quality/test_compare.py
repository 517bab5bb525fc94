import os
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from tests.quality.browser import browser as browser
from tests.quality.pages import on_screen, pictures, place
from tests.support import cli_json, ffmpeg, refusal
from tests.video.recipes import H264, TONE, decoded, from_array, halved, make, pan, pattern, psnr, upscale
from vsr_deploy.quality import alignment, comparison
from vsr_deploy.quality.degradations import resize

SCRIPT = "<script>window.ran = 1<script>.mkv"
TAG = "</td></table><img src=x onerror='window.ran = 1'>&amp;\"" + "long" * 40


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """Each file is one grey that brightens with time, so a screenshot tells which file and frame is where."""
    folder = tmp_path_factory.mktemp("page")
    tags = "-c:v", "ffv1", "-metadata", f"title={TAG}", "-metadata:s:v", f"title={TAG}"
    for name, level, side in (SCRIPT, 40, 16), ("out.mkv", 200, 64), (os.fsdecode(b"\xff&.mkv"), 120, 64):
        from_array(folder / name, level + 10 * np.arange(3)[:, None, None] + np.zeros((side, 2 * side)), *tags)
    files = folder / SCRIPT, folder / "out.mkv", "--reference", folder / os.fsdecode(b"\xff&.mkv")
    return Path(cli_json("compare", *files, "--output", folder / "report.html")["report"])


def test_the_page_works_with_a_keyboard_alone(browser, page):
    browser.open(page)
    assert on_screen(browser) == (40, 200, 0.5)
    browser.press("Tab", "ArrowLeft", "ArrowLeft", "n")
    assert on_screen(browser) == (50, 210, 0.4)
    browser.press("+", "+", "ArrowRight")
    stage, left, right = (browser.box(name) for name in ("#stage", "#left .picture", "#right .picture"))
    assert left == right
    assert (left["width"], stage["left"] - left["left"]) == pytest.approx(
        (2 * stage["width"], 0.6 * stage["width"]), abs=1
    )
    browser.press("Tab", "End", *["ArrowLeft"] * 10, "Tab", "Home", "Tab", "ArrowDown", "Tab", "Tab", "ArrowRight")
    assert on_screen(browser) == (140, 220, 0.9)
    assert browser.box("#right .picture") == browser.box("#stage")
    assert browser.complaints() == []


@pytest.mark.parametrize("phone", [False, True])
def test_dragging_wipes_and_moves_and_the_page_fits_the_screen(browser, page, phone):
    width = 320 if phone else 1000
    browser.open(page, width, phone=phone)
    browser.drag(place(browser, 0.6), place(browser, 0.2), finger=phone)
    assert on_screen(browser) == (40, 200, 0.2)
    browser.value("document.querySelector('#stage').focus()")
    browser.press("+", "+")
    before = browser.box("#right .picture")
    browser.drag(place(browser, 0.6), place(browser, 0.9), finger=phone)
    assert on_screen(browser) == (40, 200, 0.2)
    assert browser.box("#right .picture")["left"] - before["left"] == pytest.approx(0.15 * before["width"], abs=2)
    browser.value("document.querySelector('details').open = true")
    assert browser.value("document.documentElement.scrollWidth") <= width
    assert browser.complaints() == []


def test_names_and_tags_stay_text_and_nothing_else_is_loaded(browser, page):
    browser.open(page)
    text = browser.value("document.body.innerText")
    assert (text.count(SCRIPT), text.count(TAG)) == (2, 6)
    assert browser.value(
        "[window.ran ?? null, document.scripts.length, document.querySelectorAll('table').length]"
    ) == [None, 1, 4]
    addresses = [request["request"]["url"] for request in browser.seen("Network.requestWillBeSent")]
    assert [address for address in addresses if not address.startswith("data:")] == [page.as_uri()]
    assert str(page.parent) not in page.read_text()
    assert browser.complaints() == []
    browser.value("document.body.append(Object.assign(document.createElement('script'), {text: 'window.ran = 1'}))")
    assert browser.value("window.ran") is None
    assert browser.complaints()  # so the page's policy holds, and this test can hear the console


def test_the_left_side_is_lanczos_and_the_scores_are_those_of_the_files():
    truth = pan(0, 8, 96, 128)
    from_array("truth.mkv", truth)
    make("in.mkv", "-i", "truth.mkv", "-vf", "scale=32:24", "-c:v", "ffv1")
    output = (truth + np.random.default_rng(0).normal(size=truth.shape) * np.arange(1, 9)[:, None, None]).clip(0, 255)
    from_array("out.mkv", output)
    lanczos = decoded(make("lanczos.mkv", "-i", "in.mkv", "-vf", "scale=128:96:flags=lanczos", "-c:v", "ffv1"))
    result = cli_json("compare", "in.mkv", "out.mkv", "--reference", "truth.mkv", "--frames", 4)
    assert (result["times"], result["warnings"]) == (pytest.approx([0.04, 0.12, 0.2, 0.28]), [])
    assert np.array_equal(pictures("output")[..., 0], decoded("out.mkv")[1::2])
    assert psnr(pictures("lanczos")[..., 0], lanczos[1::2]) > 48
    for side, frames in ("output", decoded("out.mkv")), ("lanczos", lanczos):
        expected = np.array(list(map(psnr, frames, truth))) + 20 * np.log10(255 / 219)
        assert [point[side]["psnr"] for point in result["scores"]] == pytest.approx(expected, abs=0.05)
    heights = [
        float(pair.split(",")[1]) for pair in re.findall('points="(.*?)"', Path("report.html").read_text())[0].split()
    ]
    assert np.corrcoef(heights, [point["output"]["psnr"] for point in result["scores"]])[0, 1] < -0.9999


@pytest.mark.parametrize(
    ("name", "recipe", "output", "options", "tells_start"),
    [
        ("in.ts", (*TONE, *H264, "-g", 5), "out.mp4", ("--start", 1.23), True),
        (
            "in.mkv",
            ("-vf", "select='lt(mod(n,9),4)',setsar=4/3", "-vsync", "vfr", *H264, "-g", 4),
            "out.mkv",
            (),
            False,
        ),
        ("in.mkv", ("-vf", "interlace=lowpass=0", "-c:v", "ffv1"), "out.mkv", (), False),
        ("in.mkv", ("-vf", "interlace=lowpass=0", "-c:v", "ffv1"), "out.mkv", ("--start", 1), False),
        ("in.mkv", ("-r", 10, "-c:v", "ffv1"), "frames/%d.png", (), False),
    ],
)
def test_both_sides_show_the_same_frame(name, recipe, output, options, tells_start):
    make(name, "-i", from_array("pan.mkv", pan(1, 80, step=(0, 3))), *recipe)
    quality = () if output.endswith("png") else ("--crf", 0)
    upscale(name, output, *options, *quality)
    assert cli_json("compare", name, output, *(options if tells_start else ()), "--frames", 5)["warnings"] == []
    inputs = halved(pictures("output"))  # as the model repeats each pixel
    assert len(inputs) == 5
    assert min(map(psnr, resize(inputs, 96, 128, "lanczos"), pictures("lanczos"))) > 40


def film():
    """Three shots of 4 seconds, letterboxed, at 160×120. In a plain pan, a later start would equal another crop."""
    pans = [pan(seed, 40, 96, 160, step=(0, 1)) // 2 for seed in range(4)]
    shots = np.concatenate([one + other[::-1] for one, other in pairwise(pans)])
    return from_array("in.mkv", np.pad(shots, ((0, 0), (12, 12), (0, 0))), *H264, "-g", 10, rate=10)


@pytest.mark.parametrize(
    ("options", "start", "crop"),
    [
        ("--crop auto", 0, [160, 96, 0, 12]),
        pytest.param("--aspect 16:9 --size 320x", 0, None, marks=pytest.mark.slow),
        ("--size 480x240 --pad", 0, [160, 96, 0, 12]),  # the input's own borders can't be told from padding
        pytest.param("--crop 156:118:2:0", 0, [156, 118, 2, 0], marks=pytest.mark.slow),
        pytest.param("--crop 48:40:101:31 --start 9.3", 9.3, [48, 40, 101, 31], marks=pytest.mark.slow),
        ("--crop 100:64:7:20 --aspect 2:1 --size 320x320 --pad --start 5", 5, [100, 64, 7, 20]),
    ],
)
def test_a_result_is_lined_up_whatever_it_was_made_with(options, start, crop):
    upscale(film(), "out.mkv", *options.split(), "--duration", 1)
    result = cli_json("compare", "in.mkv", "out.mkv", "--frames", 2)
    assert result["warnings"] == []
    assert result["outputs"] == [{"name": "out.mkv", "start": pytest.approx(start), "crop": crop, "scores": []}]
    assert psnr(pictures("output"), pictures("lanczos")) > 30


@pytest.mark.slow
def test_a_long_input_is_searched_by_its_keyframes(monkeypatch):
    monkeypatch.setattr(alignment, "_MOST_FRAMES", 30)
    upscale(film(), "out.mkv", "--start", 6.4, "--duration", 0.5, "--crop", "120:80:20:20")
    [found] = cli_json("compare", "in.mkv", "out.mkv", "--frames", 1)["outputs"]
    assert (found["start"], found["crop"]) == (pytest.approx(6.4), [120, 80, 20, 20])


def test_a_cropped_result_is_scored_against_its_part_of_the_reference():
    from_array("truth.mkv", pan(0, 3, 96, 128))
    make("in.mkv", "-i", "truth.mkv", "-vf", "scale=64:48", "-c:v", "ffv1")
    make("out.mkv", "-i", "truth.mkv", "-vf", "crop=80:60:30:10,pad=100:60:10:0", "-c:v", "ffv1")
    result = cli_json("compare", "in.mkv", "out.mkv", "--reference", "truth.mkv")
    assert result["warnings"] == []
    assert min(point["output"]["psnr"] for point in result["scores"]) > 60


def test_several_results_show_the_same_moments_in_their_own_places(browser):
    upscale(film(), "early.mkv", "--start", 1, "--duration", 1.95, "--crop", "160:96:0:12")
    upscale("in.mkv", "late.mkv", "--start", 2, "--duration", 2, "--crop", "80:48:80:36", "--scale", 3)
    result = cli_json("compare", "in.mkv", "early.mkv", "late.mkv", "--frames", 2)
    assert (result["times"], result["warnings"]) == (pytest.approx([1.2, 1.7]), [])
    assert np.array_equal(pictures("output 2")[..., 0], decoded("late.mkv")[[2, 7]])
    browser.open(Path("report.html"))
    view, picture = (browser.box(f".card:last-child {part}") for part in (".view", "img"))
    share = (picture["left"] - view["left"]) / view["width"], picture["height"] / view["height"]
    assert share == pytest.approx((0.5, 0.5), abs=0.01)
    browser.value("document.querySelector('.card:last-child .to-wipe').click()")
    assert browser.value("document.querySelector('#right img').alt") == "output 2 at 0:02.20"
    assert browser.complaints() == []


@pytest.mark.slow
def test_results_with_no_moment_in_common_each_get_their_own():
    upscale(film(), "early.mkv", "--duration", 0.3)
    upscale("in.mkv", "late.mkv", "--start", 10, "--duration", 0.3)
    assert cli_json("compare", "in.mkv", "early.mkv", "late.mkv", "--frames", 2)["warnings"] == []
    assert [len(pictures(role)) for role in ("output", "output 2", "lanczos")] == [1, 1, 2]


def test_a_turned_video_is_upright_and_a_large_one_is_jpeg(monkeypatch):
    monkeypatch.setattr(comparison, "_MOST_PNG_PIXELS", 1000)
    make("plain.mp4", *pattern(seconds=0.1), *H264, "-pix_fmt", "yuv444p")
    make("in.mp4", "-i", "plain.mp4", "-c", "copy", "-metadata:s:v", "rotate=90")
    make("out.mkv", "-i", "in.mp4", "-pix_fmt", "bgr0", "-c:v", "ffv1")
    cli_json("compare", "in.mp4", "out.mkv")
    assert "image/png" not in Path("report.html").read_text()
    assert min(psnr(pictures(role), decoded("out.mkv", "rgb24")) for role in ("lanczos", "output")) > 38


def test_files_that_do_not_belong_together_are_warned_of():
    from_array("short.mkv", pan(0, 2))
    from_array("other.mkv", pan(1, 30, 24, 32))
    warnings = cli_json("compare", "short.mkv", "other.mkv", "--reference", "short.mkv")["warnings"]
    for words in (
        "name the input first",
        "input ends at 0:00.08",
        "--start",
        "reference's size differs from the output's",
    ):
        assert any(words in warning for warning in warnings)
    assert "name the input first" in Path("report.html").read_text()


def test_refusals_leave_every_file_as_it_was():
    from_array("in.mkv", pan(0, 2))
    Path("old.html").write_text("mine")
    ffmpeg(*TONE, "sound.mkv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for words, code, cause in [
        ("in.mkv missing.mkv", 1, "missing.mkv: no such"),
        ("old.html in.mkv", 1, "not a video"),
        ("in.mkv in.mkv --reference sound.mkv", 1, "no video stream"),
        ("- in.mkv", 2, "pipe"),
        ("in.mkv in.mkv --start 1:00", 2, "ends at 0:00.08"),
        ("in.mkv in.mkv --output in.mkv --overwrite", 2, "must end in .html"),
        ("in.mkv in.mkv --output old.html", 1, "--overwrite"),
        ("in.mkv in.mkv --output no/page.html", 1, "not a folder"),
    ]:
        assert cause in refusal("compare", *words.split(), exit_code=code)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    cli_json("compare", "in.mkv", "in.mkv", "--output", "old.html", "--overwrite")
    assert "<html" in Path("old.html").read_text()
