"""A VapourSynth filter. docs/deploying.md describes it."""

from typing import TYPE_CHECKING, Unpack

from vsr_deploy.api import FrameOptions, Stream
from vsr_deploy.errors import UsageError

if TYPE_CHECKING:
    import vapoursynth as vs

# A stream's own warm-up gives the full quality. Twice that also comes close to the very frame that playback would give,
# which matters to those who seek in order to compare frames.
_WARM_UPS = 2


def upscale(
    clip: "vs.VideoNode", *, find_cuts: bool = True, warm_up: int | None = None, **options: Unpack[FrameOptions]
) -> "vs.VideoNode":
    """Upscale a clip, and keep its format and its frame properties. The options are those of `upscale_frames`.

    A shot begins at each of the clip's scene-change marks. With `find_cuts`, it also begins at cuts that have no mark.
    After a seek, the model starts `warm_up` frames early.
    """
    from vsr_deploy.vapoursynth import nodes  # it imports VapourSynth, which only those who have a clip will have

    nodes.require_suitable(clip)
    if warm_up is not None and not (isinstance(warm_up, int) and warm_up >= 0):
        raise UsageError("warm_up must be a number of frames, 0 or more")
    stream = Stream(find_cuts=find_cuts, **options)
    if warm_up is None:
        warm_up = _WARM_UPS * stream.warm_up
    return nodes.upscaled_clip(clip, stream, warm_up)
