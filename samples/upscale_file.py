"""Upscale a video file with a progress line, and stop at a time limit. Run it again to go on.

python samples/upscale_file.py samples/city.mp4 city-x4.mp4
"""

import sys
import threading

import vsr_deploy

MOST_SECONDS = 3600


def show(progress: vsr_deploy.Progress) -> None:
    print(f"\r{progress.step:9} {progress.share or 0:4.0%}", end="", file=sys.stderr)


source, output = sys.argv[1:]
cancel = threading.Event()
timer = threading.Timer(MOST_SECONDS, cancel.set)
timer.start()
try:
    result = vsr_deploy.upscale(source, output, model="fast", on_progress=show, cancel=cancel)
except vsr_deploy.VsrError as error:  # vsr_deploy.Cancelled is one too
    sys.exit(f"\n{error}")
finally:
    timer.cancel()
print(f"\n{result.frames} frames of {result.width}x{result.height}", *result.warnings, sep="\n")
