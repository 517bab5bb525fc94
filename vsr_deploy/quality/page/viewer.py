"""The viewer's markup: a wipe between two versions of a video, and all of them side by side. viewer.js drives it."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vsr_deploy.quality.page.markup import Children, Html, element, image
from vsr_deploy.quality.page.moments import Moment
from vsr_deploy.quality.regions import Region


class Version(NamedTuple):
    key: str  # of its clips
    title: str
    details: Children = ()  # under its picture, where the versions are side by side
    badge: str | None = None


def _view(*children: Children, **attributes: object) -> Html:
    return element(
        "div", children, class_="view", tabindex=0, role="application", aria_describedby="keys", **attributes
    )


def _layer(**attributes: object) -> Html:
    """The script puts a clip into it."""
    return element("div", element("div", class_="picture"), class_="layer", **attributes)


def _wipe() -> Html:
    return _view(
        _layer(id="right"),
        _layer(id="left"),
        element("div", id="divider"),
        element("bdi", id="left-name", class_="tag"),
        element("bdi", id="right-name", class_="tag"),
        id="stage",
        aria_label="Two pictures, with a wipe between them",
    )


def _slider(title: str, name: str, **attributes: object) -> Html:
    slider = element("input", type="range", id=name, min=0, autocomplete="off", **attributes)
    value = element("output", id=f"{name}-value", aria_hidden="true")
    return element("label", element("span", title), slider, value, class_="slider")


def _side_choice(side: str, versions: Sequence[Version], chosen: str) -> Html:
    options = [element("option", each.title, value=each.key, selected=each.key == chosen) for each in versions]
    choice = element("select", options, id=f"{side}-choice", autocomplete="off")
    return element("label", element("span", side.title()), choice, hidden=len(versions) < 3, class_="side")


def _controls(versions: Sequence[Version], right: str, can_play: bool) -> Html:
    return element(
        "div",
        element("button", "Play", id="play", type="button", hidden=not can_play),
        _slider("Wipe", "wipe", max=100, value=50),
        _slider("Zoom", "zoom", step=0.25, value=0),
        _side_choice("left", versions, versions[0].key),
        _side_choice("right", versions, right),
        id="controls",
    )


def _outline(region: Region) -> Html:
    box = element("rect", x=region.left, y=region.top, width=region.width, height=region.height)
    return element("svg", box, viewBox="0 0 1 1", preserveAspectRatio="none", aria_hidden="true")


def _moment_choice(index: int, moment: Moment) -> Html:
    button = element(
        "input",
        type="radio",
        name="moment",
        value=index,
        checked=index == 0,
        autocomplete="off",
        data_width=moment.width,
        data_aspect=moment.aspect,
        data_caption=moment.caption,
    )
    outline = _outline(moment.outline) if moment.outline else ()
    return element("label", button, element("span", image(moment.thumbnail, alt=""), outline), moment.title)


def _clips(moments: Sequence[Moment]) -> Iterator[Html]:
    for index, moment in enumerate(moments):
        for key, clip in moment.clips.items():
            frames = (image(frame, alt=f"{key} at {moment.title}", decoding="sync") for frame in clip.frames)
            region = " ".join(f"{edge:.6f}" for edge in clip.region)
            yield element("div", frames, data_moment=index, data_version=key, data_region=region)


def _card(version: Version) -> Html:
    badge = element("span", version.badge, class_="badge") if version.badge else ()
    to_wipe = element("button", "Compare above", type="button", class_="to-wipe", value=version.key)
    return element(
        "article",
        element("header", element("h3", element("bdi", version.title)), badge, to_wipe),
        _view(_layer(data_version=version.key), aria_label=version.title),
        version.details,
        class_="card",
    )


def viewer(
    versions: Sequence[Version],
    moments: Sequence[Moment],
    right: str,
    cards_title: Children | None,
    aside: Children = (),
) -> Html:
    """The wipe begins with the first version on the left and `right` on the right. With no title there are no cards."""
    can_play = any(len(clip.frames) > 1 for moment in moments for clip in moment.clips.values())
    keys = (
        "Drag the dividing line to compare, and drag a zoomed picture to pan. With a picture selected, the arrow keys "
        "move the line or pan, + and − zoom, 0 resets the zoom, and N and P go to the next and previous moment."
    )
    if can_play:
        keys += " Space plays and pauses, and the comma and full stop step through the frames."
    choices = (_moment_choice(index, moment) for index, moment in enumerate(moments))
    cards: Children = ()
    if cards_title is not None:
        cards = element("section", cards_title, element("div", map(_card, versions), id="cards"))
    return element(
        "div",
        element("div", _wipe(), element("p", id="caption", class_="note"), id="screen"),
        _controls(versions, right, can_play),
        element("aside", element("div", choices, id="frames", role="radiogroup", aria_label="Moment"), aside),
        cards,
        element("p", keys, id="keys", class_="note"),
        element("div", _clips(moments), id="clips", hidden=True),
        id="viewer",
    )


def copyable(command: str) -> Html:
    button = element("button", "Copy", type="button", class_="copy", aria_live="polite")
    words = [element("span", word) if word.strip() else word for word in re.split(r"(--\S+ [^-\s]\S*|\S+)", command)]
    return element("div", element("code", words, dir="ltr"), button, class_="command")
