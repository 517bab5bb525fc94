"""A GPU's colour conversion is compared with the host's before its first use."""

import logging
from contextlib import suppress
from importlib.metadata import version

import numpy as np

from vsr_deploy import trust
from vsr_deploy.backends.base import Backend, DeviceMemoryError, DeviceSession
from vsr_deploy.bundle import Manifest
from vsr_deploy.engine_record import Program
from vsr_deploy.errors import BackendError
from vsr_deploy.inference.gpu.device_colour import DeviceColour
from vsr_deploy.inference.host_colour import as_planes, as_tensor, clips_input, network_input
from vsr_deploy.inference.strength import weaken
from vsr_deploy.video.converter import Picture

logger = logging.getLogger(__name__)

_FRAME_TOLERANCE = 1e-4  # of the range from black to white
_LEVEL_TOLERANCE = 0.25  # of an 8-bit level. One code is allowed too, since a half may be rounded either way.


def checked_colour(
    backend: Backend, session: DeviceSession, program: Program, like: Picture, strength: float
) -> DeviceColour | None:
    """None, with a note, if it fails or differs. A pass is remembered in the user's cache."""
    assert like.conversion
    manifest = program.bundle.manifest
    runtime = version("vsr-deploy"), backend.name, backend.version, backend.hardware
    model = manifest.planes, manifest.scale, manifest.value_range, manifest.padded_size(*like.size)
    key = trust.digest([repr((runtime, model, like.conversion, strength, clips_input(manifest)))])
    try:
        colour = DeviceColour(session, program, like.conversion, strength)
        if trust.is_known("verified", key):
            return colour
        problem = _difference_from_host(colour, manifest, like, strength)
    except DeviceMemoryError:
        raise
    except BackendError as error:
        problem = f"fails ({error})"
    if problem:
        backend.note(f"Colour is converted on the CPU, which is slower, as the GPU's conversion {problem}")
        return None
    logger.info("colour: on the GPU, whose conversion equals the host's")
    with suppress(OSError):  # without a cache, it is only checked again
        trust.remember("verified", key)
    return colour


def _difference_from_host(colour: DeviceColour, manifest: Manifest, like: Picture, strength: float) -> str | None:
    """On noise, since a video may begin with a black frame."""
    converter = like.converter
    conversion = colour.conversion
    source = conversion.source
    rng = np.random.default_rng(0)
    picture = like.with_samples([rng.integers(0, 2**source.depth, shape, source.dtype) for shape in source.shapes])
    planes, height, width = picture.planes.shape
    scale = manifest.scale
    result = rng.random((planes, height * scale, width * scale), np.float32)
    padded_size = (side * scale for side in manifest.padded_size(height, width))
    frame, samples = colour.rehearse(picture.samples, as_tensor(result, manifest, *padded_size))
    expected_frame = network_input(picture.planes, manifest)
    if not np.allclose(as_planes(frame, manifest, height, width), expected_frame, rtol=0, atol=_FRAME_TOLERANCE):
        return "gives the network different input"

    expected = converter.samples_of(converter.join(picture, weaken(result, picture.planes, strength)))
    actual = converter.samples_of(converter.join(picture, samples))
    differences = (np.abs(one.astype(np.int32) - other).max() for one, other in zip(actual, expected, strict=True))
    codes_a_level = 2 ** (conversion.target.depth - 8)
    if max(differences) > max(_LEVEL_TOLERANCE * codes_a_level, 1):
        return "gives different colours"
    return None
