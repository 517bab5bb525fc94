"""Headless Chromium, driven through the DevTools protocol on a pipe. It opens no port and resolves no name."""

import base64
import json
import os
import select
import subprocess
from contextlib import contextmanager

import pytest

from tests.support import need_tool

FLAGS = (
    "--remote-debugging-pipe",
    "--no-sandbox",  # which root needs, in CI
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)
KEY_CODES = {"Tab": 9, "End": 35, "Home": 36, "ArrowLeft": 37, "ArrowUp": 38, "ArrowRight": 39, "ArrowDown": 40}
ENTER = {"key": "Enter", "text": "\r", "windowsVirtualKeyCode": 13}
PATIENCE = 120  # seconds


class Browser:
    def __init__(self, process):
        self._process = process
        self._unread = b""
        self._count = 0
        self._session = {}
        self.events = []
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in "Page", "Runtime", "Log", "Network":
            self.send(f"{domain}.enable")

    def _receive(self):
        pipe = self._process.stdout
        while b"\0" not in self._unread:
            assert select.select([pipe], [], [], PATIENCE)[0], "Chromium doesn't answer"
            data = os.read(pipe.fileno(), 1 << 20)
            assert data, "Chromium has quit"
            self._unread += data
        text, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def send(self, method, **parameters):
        self._count += 1
        request = {"id": self._count, "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event["method"] in methods]

    def open(self, path, width=1000, height=800, phone=False):
        self.send("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=phone)
        self.send("Emulation.setTouchEmulationEnabled", enabled=phone)
        self.events.clear()
        self.send("Page.navigate", url=path.resolve().as_uri())
        while not self.seen("Page.loadEventFired"):
            self._receive()

    def complaints(self):
        """All that reached the console."""
        self.value("0")
        return self.seen("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")

    def value(self, expression):
        answer = self.send("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def box(self, selector):
        return self.value(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")

    def press(self, *keys):
        for key in keys:
            for kind in "rawKeyDown", "keyUp":
                self.send("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=KEY_CODES.get(key, 0))

    def press_enter(self):
        """With its text, as a button acts on that."""
        for kind in "keyDown", "keyUp":
            self.send("Input.dispatchKeyEvent", type=kind, **ENTER)

    def drag(self, start, end, finger=False):
        middle = [(one + other) / 2 for one, other in zip(start, end, strict=True)]
        steps = ("touchStart", "mousePressed"), *[("touchMove", "mouseMoved")] * 2, ("touchEnd", "mouseReleased")
        for (touch, mouse), (x, y) in zip(steps, (start, middle, end, end), strict=True):
            if finger:
                points = [] if touch == "touchEnd" else [{"x": x, "y": y}]
                self.send("Input.dispatchTouchEvent", type=touch, touchPoints=points)
            else:
                self.send("Input.dispatchMouseEvent", type=mouse, x=x, y=y, button="left", clickCount=1)

    def screenshot(self, **options):
        self.value("Promise.all([...document.images].filter(image => !image.hidden).map(image => image.decode()))")
        return base64.b64decode(self.send("Page.captureScreenshot", **options)["data"])


@contextmanager
def chromium(profile):
    # Chromium reads descriptor 3 and writes 4.
    on_pipes = "sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh"
    command = [*on_pipes, need_tool("chromium-headless-shell"), *FLAGS, f"--user-data-dir={profile}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield Browser(process)  # it quits when the pipe closes


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened
