"""Reading the pages of `compare` and `preview`."""

import base64
import re
from pathlib import Path

import numpy as np
import pytest

from vsr_deploy.video.input.footage import read_image

RIM = 5  # pixels at the wipe's sides, where the focus ring lies


def pictures(role, page="report.html", most=None):
    found = []
    for data in re.findall(rf'base64,([^"]*)" alt="{role} at', Path(page).read_text())[:most]:
        Path("still").write_bytes(base64.b64decode(data))
        found.append(read_image(Path("still")))
    return np.array(found, float)


def on_screen(browser):
    """The grey on the left, that on the right, and the share of the width at which they meet."""
    Path("shot.png").write_bytes(browser.screenshot())
    box = browser.box("#stage")
    row = read_image(Path("shot.png"))[int(box["bottom"]) - 8, int(box["left"]) + RIM : int(box["right"]) - RIM, 1]
    return row[0], row[-1], pytest.approx((RIM + np.sum(row == row[0])) / box["width"], abs=0.02)


def place(browser, across, down=0.5):
    box = browser.box("#stage")
    return box["left"] + across * box["width"], box["top"] + down * box["height"]
