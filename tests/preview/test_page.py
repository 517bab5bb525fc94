"""The page of `preview` in headless Chromium."""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.quality.browser import browser as browser
from tests.quality.pages import on_screen, place
from tests.support import cli_json, need_tool
from tests.video.recipes import from_array, toy_model, video

NAME = "-it's \"a\" $(touch ran) `touch ran` & <img src=x onerror='window.ran=1'>.mkv"
LEVELS = 100 + 4 * np.arange(16)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """One grey that brightens with time, and a model that adds a tenth: a screenshot tells version and frame."""
    folder = tmp_path_factory.mktemp("page")
    with contextlib.chdir(folder):
        from_array(NAME, LEVELS[:, None, None] + np.zeros((32, 64)))
        models = "--model", toy_model("pooling"), "--model", toy_model()
        cli_json("preview", f"./{NAME}", *models, "--at", 0, "--at", 0.2, "--lossless", "--size", "160x")
    return folder / "preview.html"


def opened(browser, page, motion="reduce", **screen):
    browser.send("Emulation.setEmulatedMedia", features=[{"name": "prefers-reduced-motion", "value": motion}])
    browser.open(page, **screen)


def test_the_keyboard_wipes_steps_and_chooses(browser, page):
    opened(browser, page)
    assert on_screen(browser) == (100, 110, 0.5)
    browser.press("Tab", "ArrowLeft", "ArrowLeft", ".", ".", ".", ",")
    assert on_screen(browser) == (108, 119, 0.4)
    browser.press("n")
    assert on_screen(browser) == (128, 141, 0.4)
    browser.value("document.querySelector('.card:last-child .to-wipe').focus()")
    browser.press_enter()
    assert on_screen(browser)[:2] == (128, 128)
    assert browser.complaints() == []


def test_all_versions_play_in_step_to_and_fro_until_they_are_paused(browser, page):
    opened(browser, page, motion="no-preference")
    next_frames = """new Promise((resolve) => {
        const seen = [];
        const shown = (picture) => [...picture.children].findIndex((frame) => !frame.hidden);
        new MutationObserver(() => {
            if (seen.push([...document.querySelectorAll(".picture")].map(shown)) === COUNT) resolve([...seen]);
        }).observe(document.querySelector("#left"), { subtree: true, attributeFilter: ["hidden"] });
        setTimeout(() => resolve(seen), WAIT);
    })"""
    seen = np.array(browser.value(next_frames.replace("COUNT", "16").replace("WAIT", "100000")))
    assert seen.shape == (16, 5) and (seen == seen[:, :1]).all()
    assert set(seen[:, 0]) == set(range(8))
    assert set(np.abs(np.diff(seen[:, 0]))) == {1}
    browser.press("Tab", " ")
    assert browser.value(next_frames.replace("COUNT", "1").replace("WAIT", "400")) == []
    assert browser.value("document.querySelector('#play').textContent") == "Play"


@pytest.mark.parametrize("phone", [False, True])
def test_every_view_has_the_same_zoom_and_place_and_the_page_fits_the_screen(browser, page, phone):
    width = 320 if phone else 1280
    opened(browser, page, width=width, phone=phone)
    browser.drag(place(browser, 0.6), place(browser, 0.2), finger=phone)
    assert on_screen(browser) == (100, 110, 0.2)
    browser.value("document.querySelector('#stage').focus()")
    browser.press("+", "+")
    browser.drag(place(browser, 0.6), place(browser, 0.9), finger=phone)
    for number in 1, 2, 3:
        view, picture = (browser.box(f".card:nth-child({number}) {part}") for part in (".view", ".picture"))
        zoom_and_left = picture["width"] / view["width"], (view["left"] - picture["left"]) / picture["width"]
        assert zoom_and_left == pytest.approx((2, 0.1), abs=0.01)
    assert browser.value("document.documentElement.scrollWidth") <= width
    assert browser.complaints() == []


def test_a_hostile_name_stays_text_in_the_page_and_in_the_copied_command(browser, page):
    opened(browser, page)
    assert browser.value("document.querySelector('h1').textContent") == NAME
    assert browser.value("[window.ran ?? null, document.scripts.length]") == [None, 1]
    browser.send("Browser.grantPermissions", permissions=["clipboardReadWrite", "clipboardSanitizedWrite"])
    browser.value("document.querySelector('.card:last-child .copy').focus()")
    browser.press_enter()
    copied = browser.value("navigator.clipboard.readText()")
    addresses = [request["request"]["url"] for request in browser.seen("Network.requestWillBeSent")]
    assert [address for address in addresses if not address.startswith("data:")] == [page.as_uri()]
    assert browser.complaints() == []

    program = f'vsr-deploy() {{ "{sys.executable}" -m vsr_deploy "$@"; }}'
    subprocess.run([need_tool("bash"), "-c", f"{program}; {copied}"], cwd=page.parent, check=True)
    [output] = page.parent.glob("*-nearest-y.mkv")
    assert (video(output)["codec_name"], video(output)["width"]) == ("ffv1", 160)
    assert not Path(page.parent, "ran").exists()
