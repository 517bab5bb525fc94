"""The constants of the optical flow, for every implementation of it. `models/layers/optical_flow.py` has the method.

Trained weights and stored bundles depend on each. The build of the C kernels runs this file by itself, so it imports
only the standard library.
"""

import math

LEVELS = 4  # of the pyramid. Each doubles the motion that can be found.
HALVED_LEVELS = LEVELS + 1  # of the flow that is halved at the end, so that it finds as much motion
ITERATIONS = 2  # at each level
RIDGE = 2e-5  # a squared gradient, of about 1 of 255 levels a pixel: flatter places take their neighbours' motion
GRADIENT_GAIN = 1.25  # central differences understate fine detail, which makes each iteration overshoot
WINDOW_REACH = 4  # pixels on each side
WINDOW_SIGMA = 2.0  # pixels

# Filters along one axis. The window has zeros around the picture, and the others repeat its edge.
_BELL = [math.exp(-(offset**2) / (2 * WINDOW_SIGMA**2)) for offset in range(-WINDOW_REACH, WINDOW_REACH + 1)]
WINDOW = tuple(height / sum(_BELL) for height in _BELL)
SMOOTHING = 3 / 16, 10 / 16, 3 / 16
HALVING = 1 / 8, 3 / 8, 3 / 8, 1 / 8
DERIVATIVE = -GRADIENT_GAIN / 2, 0.0, GRADIENT_GAIN / 2
