"""The stages that go around an image model. Nothing in them is learned.

Note [Carrying results along the flow]

A frame's result is drawn from up to three sources:

    fresh   the network's own, on every Nth frame (a key frame) and wherever the mask asks for it
    next    the next key frame's, warped back to this frame
    past    the last output, warped forward

    estimate = fresh where there is one, else next
    out      = estimate + share × (past − estimate)

The odds of `past` against `estimate` are the number of frames left to the key frame, which makes a linear cross-fade
from one key frame to the next. --steady raises them to at least PAST_ODDS, or MOVING_PAST_ODDS in motion, on key frames
too. They are then multiplied by how much better or worse the past matches. That is judged on the input frames alone, so
the mask, which is where neither side matches, is known before the network runs.

All that is decided at the input's size goes into a guide for each side: the flow's x and y, the share, and an offset
for each plane, which makes up for what the warp leaves different.

Note [Damping what moves]

A network overdraws edges, and most of all those that motion has blurred. Where an edge travels, so does that error,
and mixing along the flow keeps it. So where the flow accounts for a change, --steady draws the network's result part of
the way back to the frame, as --strength does everywhere. What stands still, and detail finer than the frame's pixels,
stay as they are. This comes before the mix with the past, which eases it in and out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vsr_deploy.bundle import FRAME, OUT, Input, Manifest, TensorSpec
from vsr_deploy.graph.writer import Value, concatenate
from vsr_deploy.runtime.steadying.filters import (
    channel_mean,
    enlarged,
    frame_mean,
    local_max,
    local_mean,
    reduced,
    repeated,
    warp,
)
from vsr_deploy.runtime.steadying.stage_writer import FusedRegion, StageWriter, WrittenStage

LUMA = "luma"
PAST_FLOW = "past_flow"
NEXT_FLOW = "next_flow"
CLOCK = "clock"
PAST_GUIDE = "past_guide"
NEXT_GUIDE = "next_guide"
MASK = "mask"
FRESH = "fresh"
RAW = "raw"  # the network's result, where damping makes `fresh` of it
DAMPING = "damping"

# Those of these constants that `_compare` and `_follow` use have twins in cpu/kernels/c/.
PAST_ODDS = 2.0  # where nothing moves: two parts of the past to one of the new frame
# In a slow pan the network draws other fine detail on every frame, and a mean of many frames has little of it left.
MOVING_PAST_ODDS = 0.4
HALF_MOVING_SPEED = 0.1  # pixels a frame, at which the odds are halfway between those two
SPEED_SIDE = 9  # pixels over which the flow is averaged for that
# A mismatch is a local RMS difference between a frame and a warped one, as a share of the range from black to white.
TRUSTED_MISMATCH = 0.015  # this much divides a side's odds by e
CORRECTED_MISMATCH = 0.03  # at this much, half of the difference is added to the warped result
UNUSABLE_MISMATCH = 0.07  # past this on both sides, the network runs
UNUSABLE_BROAD_MISMATCH = 0.04  # or past this over a broad area, in which some spots match by chance
BROAD_SIDE = 25  # pixels
MOST_LIGHT_CHANGE = 0.06  # a smooth change of up to this is a fade or a change of light, and no mismatch
MOST_GRAIN = 0.05  # a single pixel's difference counts only past this. Thin strokes cancel out of a local mean.
LIGHT_SIDE = 9  # pixels: what counts as smooth
# A trail shows most where the picture is flat. Below this contrast in 5×5 pixels, a mismatch counts for more.
FULL_CONTRAST = 0.06
LEAST_CONTRAST = 0.015  # which bounds that at four times. Below it there is no detail to steady, and the odds fall.
# A flow that tears, or leaves the frame, creases the large picture even where the small one matches.
MISMATCH_OF_A_PIXEL_ASTRAY = 0.04
STILL_ADVANTAGE = 1.5  # a pixel stands still where its squared difference is then this many times smaller
# Halfway across a tear, an interpolated flow points at something that neither side was compared with.
MOST_FLOW_BEND = 0.25  # frame pixels that the enlarged flow may depart from its own pixel's
# The flow takes a quick fade for motion. A fade is the change of the frame's mean, as a share of its mean deviation.
HARMLESS_FADE = 0.05
UNUSABLE_FADE = 0.1
LEAST_DEVIATION = 0.05  # is added to that, as a level or two on a dim frame does no harm
FADE_RESIDUAL = 0.8  # if a change of light leaves less than this share of two frames' broad difference, it is a fade
MOST_FADE_GAIN = 2.0
MOST_DAMPING = 0.45  # of the network's departure from the frame. More lets the frame's noise back in around edges.
HALF_DAMPED_CHANGE = 0.015  # the local RMS change from motion that gets half of that
_FLAT = 1e-3  # keeps the gain between blank frames at 1
_MOST_LOG_ODDS = 30.0  # keeps the exponential finite
_LUMA_WEIGHTS = 0.299, 0.587, 0.114  # BT.601


class Unfaded(NamedTuple):
    """The names of the tensors that hold another frame, with any fade between it and this one undone."""

    luma: str
    frame: str
    offset: str  # what that has added, which a result that is carried over from the other frame needs too


PAST = Unfaded("past_luma", "past_frame", "past_fade")
NEXT = Unfaded("next_luma", "next_frame", "next_fade")


@dataclass(frozen=True)
class _Side:
    """How another frame lines up with this one."""

    flow: Value
    offset: Value
    mismatch: Value  # squared
    distrust: Value  # what it takes from the logarithm of this side's odds
    motion: Value  # the squared change that the flow accounts for, which leaves out noise and fades


def is_damped(manifest: Manifest) -> bool:
    """A network that keeps the size is there to take something out, which damping would put back."""
    return manifest.steady and manifest.scale > 1


def tensors(manifest: Manifest) -> dict[str, TensorSpec]:
    """The network's own tensors and those that these stages add."""
    plane = TensorSpec(1, 1)
    flow = TensorSpec(2, 1)
    guide = TensorSpec(3 + manifest.tensors[FRAME].channels, 1)
    unfaded = plane, manifest.tensors[FRAME], manifest.tensors[FRAME]
    added = {LUMA: plane, PAST_FLOW: flow, PAST_GUIDE: guide, FRESH: manifest.tensors[OUT]}
    added.update(zip(PAST, unfaded, strict=True))
    if is_damped(manifest):
        added |= {RAW: manifest.tensors[OUT], DAMPING: plane}
    if manifest.every > 1:
        added |= {NEXT_FLOW: flow, NEXT_GUIDE: guide, CLOCK: plane, MASK: plane}
        added.update(zip(NEXT, unfaded, strict=True))
    return manifest.tensors | added


def luma_stage(manifest: Manifest) -> WrittenStage:
    """From 0 to 1, as the optical flow takes it."""
    writer = StageWriter(LUMA, manifest.tensors)
    luma = writer.read(Input(FRAME))
    if manifest.planes == "rgb":
        luma = luma.convolve(np.reshape(_LUMA_WEIGHTS, (1, 3, 1, 1)))
    black, white = manifest.value_range
    return writer.finish({LUMA: (luma - black) / (white - black)})


def unfaded_stage(names: Unfaded, manifest: Manifest, offset: int = 0, step: int = 1) -> WrittenStage:
    """Another frame, in this frame's light. The flow would take even a slow fade for motion.

    Where the picture moves, its mean and its contrast change too. So the frame is left as it is unless it is fading.
    TensorRT-RTX 1.7 fails to build the trust stage if it is that stage which applies the gain before its warp.
    """
    writer = StageWriter(names.luma, manifest.tensors)
    luma = writer.read(Input(LUMA))
    other_luma = writer.read(Input(LUMA, offset, step=step))
    gain, lift = _change_of_light(other_luma, luma)

    def broad_difference(picture: Value) -> Value:
        return frame_mean(local_mean(luma - picture, LIGHT_SIDE).apply("Abs"))

    is_fading = (broad_difference(other_luma) * FADE_RESIDUAL - broad_difference(other_luma * gain + lift)).is_above(0)
    gain = is_fading * (gain - 1) + 1
    lift = is_fading * lift

    black, white = manifest.value_range
    frame_lift = lift * (white - black) + (1 - gain) * black
    frame = writer.read(Input(FRAME))
    outputs = {
        names.luma: other_luma * gain + lift,
        names.frame: writer.read(Input(FRAME, offset, step=step)) * gain + frame_lift,
        names.offset: frame - (frame - frame_lift) / gain,
    }
    return writer.finish(outputs)


def _light(luma: Value) -> tuple[Value, Value]:
    """The frame's mean, and the mean distance from that."""
    brightness = frame_mean(luma)
    return brightness, frame_mean((luma - brightness).apply("Abs"))


def _change_of_light(start: Value, end: Value) -> tuple[Value, Value]:
    """The gain and the lift that give one luma plane the mean and the contrast of another."""
    start_brightness, start_deviation = _light(start)
    end_brightness, end_deviation = _light(end)
    gain = ((end_deviation + _FLAT) / (start_deviation + _FLAT)).clip(1 / MOST_FADE_GAIN, MOST_FADE_GAIN)
    return gain, end_brightness - start_brightness * gain


def clock_stage(manifest: Manifest) -> WrittenStage:
    """A plane that counts the frames, round and round."""
    writer = StageWriter(CLOCK, manifest.tensors)
    last = writer.read(Input(CLOCK, -1, "zeros"))
    return writer.finish({CLOCK: _modulo(last + 1, manifest.every)})


def trust_stage(manifest: Manifest) -> WrittenStage:
    """Makes the guides. See Note [Carrying results along the flow]."""
    writer = StageWriter("trust", manifest.tensors)
    frame = writer.read(Input(FRAME))
    luma = writer.read(Input(LUMA))
    contrast = local_max(luma, 5) + local_max(0 - luma, 5)
    strictness = (FULL_CONTRAST / contrast.clip(LEAST_CONTRAST, FULL_CONTRAST)).squared()

    brightness, deviation = _light(luma)
    deviation = deviation + LEAST_DEVIATION

    def side(flow: str, unfaded: Unfaded, offset: int = 0, step: int = 1) -> _Side:
        compared = _side(frame, writer.read(Input(unfaded.frame)), writer.read(Input(flow)), strictness, manifest)
        compared = replace(compared, offset=compared.offset + writer.read(Input(unfaded.offset)))
        other_brightness = frame_mean(writer.read(Input(LUMA, offset, step=step)))
        return _with_fade(compared, (brightness - other_brightness).apply("Abs") / deviation)

    def guide(side: _Side, share: Value) -> Value:
        return concatenate([side.flow, share, side.offset], axis=1)

    past = side(PAST_FLOW, PAST, offset=-1)
    least_odds = (contrast / LEAST_CONTRAST).clip(0, 1) * (_steadying_odds(past.flow) if manifest.steady else 0)
    share_beside_fresh = _share(least_odds, 0 - past.distrust)
    outputs = {DAMPING: _damping(past.motion)} if is_damped(manifest) else {}
    if manifest.every == 1:
        return writer.finish(outputs | {PAST_GUIDE: guide(past, share_beside_fresh)})

    following = side(NEXT_FLOW, NEXT, step=manifest.every)
    key_time = writer.read(Input(CLOCK, step=manifest.every))
    frames_left = _modulo(key_time - writer.read(Input(CLOCK)), manifest.every)
    share_beside_next = _share(frames_left.apply("Max", least_odds), following.distrust - past.distrust)

    best = past.mismatch.apply("Min", following.mismatch)
    fails_here = best.is_above(UNUSABLE_MISMATCH**2)
    bounded = best.apply("Min", UNUSABLE_MISMATCH**2)  # so that one glaring spot does not condemn its surroundings
    fails_all_around = local_mean(bounded, BROAD_SIDE).is_above(UNUSABLE_BROAD_MISMATCH**2)
    is_unusable = fails_here.apply("Max", fails_all_around)
    in_patches = local_mean(local_max(is_unusable, 5), 3)  # with a soft rim
    next_share = (1 - in_patches) * frames_left.is_above(0.5)
    past_share = share_beside_fresh + next_share * (share_beside_next - share_beside_fresh)
    return writer.finish(outputs | {PAST_GUIDE: guide(past, past_share), NEXT_GUIDE: guide(following, next_share)})


def mask_stage(manifest: Manifest) -> WrittenStage:
    """Where `fresh` is read. As a stage apart it agrees with the whole guide, across the borders of tiles."""
    writer = StageWriter(MASK, manifest.tensors)
    fresh_share = 1 - writer.read(Input(NEXT_GUIDE))[:, 2:3]
    # Shares go in steps of a ninth, and enlarging the guide spreads them by up to a pixel.
    return writer.finish({MASK: local_max(fresh_share.is_above(0.01), 3)})


def damp_stage(manifest: Manifest) -> WrittenStage:
    """See Note [Damping what moves]. This defines the C kernel `damp`."""
    writer = StageWriter("damp", manifest.tensors)
    inputs = (writer.read(Input(tensor)) for tensor in (RAW, FRAME, DAMPING))
    region = FusedRegion("damp", *inputs)
    raw, frame, damping = region.inputs
    excess = damping * (reduced(raw, manifest.scale) - frame)
    return writer.finish({FRESH: region.leave(raw - enlarged(excess, manifest.scale))})


def blend_stage(manifest: Manifest) -> WrittenStage:
    writer = StageWriter("blend", manifest.tensors)
    estimate = writer.read(Input(FRESH))
    if manifest.every > 1:
        following = writer.read(Input(FRESH, step=manifest.every))
        estimate = _follow(estimate, following, writer.read(Input(NEXT_GUIDE)), manifest)
    past = writer.read(Input(OUT, -1, "tensor", FRESH))
    return writer.finish({OUT: _follow(estimate, past, writer.read(Input(PAST_GUIDE)), manifest)})


def _follow(base: Value, picture: Value, guide: Value, manifest: Manifest) -> Value:
    """`base`, moved by the guide's share towards the warped `picture`. This defines the C kernel `follow`."""
    region = FusedRegion("follow", base, picture, guide)
    base, picture, guide = region.inputs
    own_flow = repeated(guide[:, :2], manifest.scale)
    guide = enlarged(guide, manifest.scale)
    bend = (guide[:, :2] - own_flow).clip(-MOST_FLOW_BEND, MOST_FLOW_BEND)
    flow = (own_flow + bend) * manifest.scale
    share = guide[:, 2:3]
    offset = guide[:, 3:]
    warped, _ = warp(picture, flow)
    return region.leave(base + share * (warped + offset - base))


def _side(frame: Value, other: Value, flow: Value, strictness: Value, manifest: Manifest) -> _Side:
    black, white = manifest.value_range
    span = white - black
    if span != 1:
        frame = frame / span
        other = other / span
    planes = _compare(frame, other, flow, strictness)
    return _Side(
        flow=planes[:, :2],
        mismatch=planes[:, 2:3],
        distrust=planes[:, 3:4],
        motion=planes[:, 4:5],
        offset=planes[:, 5:] * span,
    )


def _with_fade(side: _Side, fade: Value) -> _Side:
    """A fade counts as a mismatch all over the frame."""
    excess = (fade - HARMLESS_FADE).apply("Relu") / (UNUSABLE_FADE - HARMLESS_FADE)
    mismatch = (excess * UNUSABLE_BROAD_MISMATCH).squared()
    return replace(side, mismatch=side.mismatch + mismatch, distrust=side.distrust + mismatch / TRUSTED_MISMATCH**2)


def _compare(frame: Value, other: Value, flow: Value, strictness: Value) -> Value:
    """In frames whose white is 1 above their black. This defines the C kernel `compare`."""
    region = FusedRegion("compare", frame, other, flow, strictness)
    frame, other, flow, strictness = region.inputs
    warped, overshoot = warp(other, flow)
    if_moving = frame - warped
    if_still = frame - other
    astray = (flow - local_mean(flow, 5)).squared() + overshoot.squared()

    # Subtitles and logos stand still while the picture moves behind them, and the flow finds a motion between the two.
    loss_if_still = if_still.squared() * STILL_ADVANTAGE - if_moving.squared()
    moves = local_mean(channel_mean(loss_if_still), 3).is_above(0)
    flow = flow * moves
    difference = if_still + moves * (if_moving - if_still)

    light_change = local_mean(difference.clip(-MOST_LIGHT_CHANGE, MOST_LIGHT_CHANGE), LIGHT_SIDE)
    rest = difference - light_change
    beyond_grain = rest - rest.clip(-MOST_GRAIN, MOST_GRAIN)
    unlike = channel_mean(local_mean(rest, 3).squared() + beyond_grain.squared())
    creased = moves * channel_mean(astray) * (2 * MISMATCH_OF_A_PIXEL_ASTRAY**2)  # the sum of x's and y's

    mismatch = local_mean(local_mean(unlike + creased, 3), 3)
    visible_mismatch = mismatch * strictness
    correction = visible_mismatch / (visible_mismatch + CORRECTED_MISMATCH**2)
    offset = light_change + rest * correction
    motion = channel_mean(if_still.squared() - difference.squared())
    distrust = visible_mismatch / TRUSTED_MISMATCH**2
    return region.leave(concatenate([flow, mismatch, distrust, motion, offset], axis=1))


def _steadying_odds(flow: Value) -> Value:
    """The mean is of the flow and not of its size, so that what noise makes of a still picture cancels out."""
    speed = channel_mean(local_mean(flow, SPEED_SIDE).squared()) * 2  # squared: the sum of x's and y's
    moving = speed / (speed + HALF_MOVING_SPEED**2)
    return PAST_ODDS - moving * (PAST_ODDS - MOVING_PAST_ODDS)


def _damping(motion: Value) -> Value:
    nearby = local_mean(motion, 5).apply("Relu")
    return nearby / (nearby + HALF_DAMPED_CHANGE**2) * MOST_DAMPING


def _share(odds: Value, log_gain: Value) -> Value:
    gained = log_gain.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS).apply("Exp") * odds
    return gained / (gained + 1)


def _modulo(whole_number: Value, divisor: int) -> Value:
    quotient = ((whole_number + 0.5) / divisor).apply("Floor")
    return whole_number - quotient * divisor
