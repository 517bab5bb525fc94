"""The README's picture: a photograph and a cartoon, each through Lanczos, Real-ESRGAN and vsr-deploy. Needs FFmpeg.

python benchmarks/readme_picture.py cityCC0.mpg the_question/game/images --x4v3 FILE.onnx --anime FILE.onnx

docs/development.md says where the sources are from.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageDraw, ImageFont

import vsr_deploy

SCALE = 4
FRAMES = 41  # the last one is shown
PANEL = 420, 340  # output pixels
AS_A_SMALL_DVD = "scale=320:180,setsar=1,gblur=0.5,noise=alls=6:allf=t"

Corner = tuple[int, int]  # of the panel within the upscaled frame


def degraded(source: list[str | Path], scratch: Path) -> list[np.ndarray]:
    clip = scratch / "small.mpg"
    encoder = "-frames:v", str(FRAMES), "-c:v", "mpeg2video", "-q:v", "5"
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *source, *encoder, clip], check=True)
    with av.open(clip) as video:
        return [frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)]


def labelled(picture: Image.Image, corner: Corner, label: str) -> Image.Image:
    left, top = corner
    panel = picture.crop((left, top, left + PANEL[0], top + PANEL[1]))
    ImageDraw.Draw(panel).text((8, 6), label, "white", ImageFont.load_default(20), stroke_width=2, stroke_fill="black")
    return panel


def row(frames: list[np.ndarray], corner: Corner, peer: Path, peer_name: str, model: str) -> np.ndarray:
    height, width = frames[-1].shape[:2]
    by_lanczos = Image.fromarray(frames[-1]).resize((SCALE * width, SCALE * height), Image.Resampling.LANCZOS)
    (by_peer,) = vsr_deploy.upscale_frames(frames[-1:], model=peer, precision="fp32")
    *_, ours = vsr_deploy.upscale_frames(frames, model=model, scale=SCALE)
    pictures = {
        "Lanczos": by_lanczos,
        f"Real-ESRGAN {peer_name}": Image.fromarray(by_peer),
        f"vsr-deploy {model}": Image.fromarray(ours),
    }
    return np.hstack([labelled(picture, corner, label) for label, picture in pictures.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("city", type=Path, help="cityCC0.mpg")
    parser.add_argument("art", type=Path, help="the images folder of Ren'Py's sample game The Question")
    parser.add_argument("--x4v3", type=Path, required=True, help="Real-ESRGAN's general-x4v3")
    parser.add_argument("--anime", type=Path, required=True, help="Real-ESRGAN's animevideov3")
    parser.add_argument("--output", type=Path, default=Path("docs/before-after.jpg"))
    options = parser.parse_args()

    layers = "-loop", "1", "-i", options.art / "bg uni.jpg", "-i", options.art / "sylvie green smile.png"
    slow_pan = "overlay=(W-w)/2:20,crop=800:450:200+n:0"
    with tempfile.TemporaryDirectory() as scratch:
        photograph = degraded(["-i", options.city, "-vf", AS_A_SMALL_DVD], Path(scratch))
        cartoon = degraded([*layers, "-lavfi", f"{slow_pan},{AS_A_SMALL_DVD}"], Path(scratch))
    rows = (
        row(photograph, (110, 230), options.x4v3, "general-x4v3", "restore"),
        row(cartoon, (420, 70), options.anime, "animevideov3", "cartoon"),
    )
    Image.fromarray(np.vstack(rows)).save(options.output, quality=92, subsampling=0)


if __name__ == "__main__":
    main()
