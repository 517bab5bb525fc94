"""HTML in which text stays text, and the document around it, which needs no other file and no network."""

import hashlib
import html
from base64 import b64encode
from collections.abc import Iterable
from importlib.resources import files

from vsr_deploy.video.output.still import Still

Children = str | Iterable["Children"]
_VOID_ELEMENTS = "img", "input", "link", "meta"  # they have no end tag


class Html(str):
    """Markup. Any other string that goes into an element is text, and is escaped."""


def _attribute(key: str, value: object) -> str:
    """In its name, `_` stands for `-`, or for nothing at the end. False leaves it out."""
    if value is False:
        return ""
    name = key.rstrip("_").replace("_", "-")
    text = "" if value is True else html.escape(str(value))
    return f' {name}="{text}"'


def _markup(child: Children) -> str:
    if isinstance(child, Html):
        return child
    if isinstance(child, str):
        return html.escape(child)
    return "".join(map(_markup, child))


def element(name: str, /, *children: Children, **attributes: object) -> Html:
    written = "".join(_attribute(key, value) for key, value in attributes.items())
    if name in _VOID_ELEMENTS:
        return Html(f"<{name}{written}>")
    return Html(f"<{name}{written}>{_markup(children)}</{name}>")


def image(still: Still, **attributes: object) -> Html:
    return element("img", src=f"data:image/{still.kind};base64,{b64encode(still.data).decode()}", **attributes)


def table(caption: Children, header: Iterable[str], rows: Iterable[Iterable[str]]) -> Html:
    head = element("thead", element("tr", (element("th", title, scope="col") for title in header)))
    body = element("tbody", (element("tr", (element("td", cell) for cell in row)) for row in rows))
    return element("table", element("caption", caption), head, body)


def _asset(name: str) -> tuple[Html, str]:
    """A file of ours, and the hash that lets it alone through the page's policy."""
    text = files(__package__).joinpath(name).read_text(encoding="utf-8")
    digest = b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return Html(text), f"'sha256-{digest}'"


def document(title: str, heading: str, summary: Children, warnings: Iterable[str], *sections: Children) -> bytes:
    style, style_hash = _asset("page.css")
    script, script_hash = _asset("viewer.js")
    policy = f"default-src 'none'; img-src data:; style-src {style_hash}; script-src {script_hash}; base-uri 'none'"
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", http_equiv="Content-Security-Policy", content=policy),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", title),
        element("link", rel="icon", href="data:,"),
        element("style", style),
    )
    main = element(
        "main",
        element("header", element("h1", element("bdi", heading)), element("p", summary, class_="note")),
        (element("p", f"Warning: {warning}.", class_="warning") for warning in warnings),
        element("noscript", element("p", "The pictures need JavaScript.", class_="warning")),
        sections,
    )
    page = element("html", head, element("body", main, element("script", script)), lang="en")
    return f"<!DOCTYPE html>\n{page}\n".encode(errors="replace")  # a name or a tag need not be valid text
