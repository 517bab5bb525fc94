"""Upscale NumPy frames as they come, here from PyAV, and hold only a few at a time.

python samples/upscale_frames.py samples/city.mp4
"""

import sys

import av

import vsr_deploy

with av.open(sys.argv[1]) as video:
    frames = (frame.to_ndarray(format="rgb24") for frame in video.decode(video=0))
    for number, large in enumerate(vsr_deploy.upscale_frames(frames, model="fast", scale=2), 1):
        print(f"frame {number}: {large.shape}, mean {large.mean():.1f}")
