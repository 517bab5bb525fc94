"""From a decoded frame to what the network takes, and from what it returns to a frame for the encoder.

A luma model gets the decoder's own luma plane. Chroma and alpha go around it, each resampled once, straight from the
input's grid to the output's. The network's luma guides the chroma.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import av
import numpy as np
from msgspec.structs import replace

from vsr_deploy.bundle import Planes
from vsr_deploy.video.colour import native
from vsr_deploy.video.colour.chroma_upsampling import guided_bands
from vsr_deploy.video.colour.colour_lines import ColourLines
from vsr_deploy.video.colour.conversion import BAYER, Conversion, PlaneFormat, Samples, YuvFormat
from vsr_deploy.video.colour.margins import NO_MARGINS, Margins
from vsr_deploy.video.colour.pixels import (
    SUBSAMPLING,
    Pixels,
    from_rgb,
    pixels_of,
    planar,
    planes_of,
    to_rgb,
)
from vsr_deploy.video.colour.resampler import Axes, Axis, bands, even_axes, resample
from vsr_deploy.video.colour.transparency import with_hidden_colour_replaced
from vsr_deploy.video.source import Source, Turn

_ROW_ALIGNMENT = 16  # bytes


class _Target(NamedTuple):
    """A plane of the output."""

    samples: np.ndarray
    most: int  # the highest code
    dithers: bool = False  # it has fewer bits than the input, so plain rounding would turn gradients into bands

    def store(self, rows: slice, codes: np.ndarray) -> None:
        """Round down into these rows. This may change `codes`."""
        if self.dithers:
            lines = np.arange(len(self.samples))[rows]
            codes += BAYER[:, np.arange(codes.shape[1]) % 4][lines % 4]
        if not (codes.min() >= 0 and codes.max() <= self.most):  # looking is cheaper than clipping
            np.fmin(np.fmax(codes, 0, out=codes), self.most, out=codes)
        np.copyto(self.samples[rows], codes, casting="unsafe")


def _part_of(axis: Axis, start: int, end: int, length: int) -> tuple[slice, Axis]:
    """The samples that cover pixels `start` to `end` of `length`, and where they lie in that part."""
    pixels_a_sample = round(axis.step * length)
    if pixels_a_sample == 1:
        return slice(start, end), Axis.even(end - start)
    first = start // pixels_a_sample
    stop = math.ceil(end / pixels_a_sample)
    offset = axis.first * length + first * pixels_a_sample - start
    return slice(first, stop), Axis(stop - first, offset / (end - start), pixels_a_sample / (end - start))


class _Plane(NamedTuple):
    """Samples that stand for (values − zero) / span."""

    values: np.ndarray
    axes: Axes
    zero: float = 0
    span: float = 1

    @property
    def format(self) -> PlaneFormat:
        return PlaneFormat(self.axes, self.zero, self.span)

    def cropped(self, crop: Margins, width: int, height: int) -> "_Plane":
        """The part within the margins of a frame of that size. Chroma keeps its place, even past an odd margin."""
        rows, down = _part_of(self.axes[0], crop.top, height - crop.bottom, height)
        columns, across = _part_of(self.axes[1], crop.left, width - crop.right, width)
        return _Plane(self.values[rows, columns], (down, across), self.zero, self.span)

    def turned(self, turn: Turn) -> "_Plane":
        values = self.values
        down, across = self.axes
        if turn.transpose:
            values = values.T
            down, across = across, down
        if turn.flip_x:
            values = values[:, ::-1]
            across = across.flipped()
        if turn.flip_y:
            values = values[::-1]
            down = down.flipped()
        return _Plane(values, (down, across), self.zero, self.span)

    def rescaled(self, zero: float = 0, span: float = 1, rows: slice = slice(None)) -> np.ndarray:
        """A new float32 array."""
        gain = span / self.span
        values = np.multiply(self.values[rows], np.float32(gain), dtype=np.float32, order="C")
        values += np.float32(zero - self.zero * gain)
        return values

    def on(self, axes: Axes) -> np.ndarray:
        """What the samples stand for, on another grid."""
        return resample(self.rescaled(), self.axes, axes)

    def write(self, target: _Target, axes: Axes, zero: float, span: float) -> None:
        """Resample to `axes`, and round to the codes that `zero` and `span` describe."""
        plane = self
        if axes != self.axes:
            plane = self._replace(values=resample(self.values.astype(np.float32, copy=False), self.axes, axes))
        for rows in bands(*target.samples.shape):
            target.store(rows, plane.rescaled(zero + 0.5, span, rows))


# The network's own planes or colour lines, or the output's samples that a GPU has made of them.
Result = np.ndarray | ColourLines | Samples


@dataclass
class Picture:
    """A frame on its way through the network. Its float planes are made only when they are asked for."""

    time: int
    duration: int
    converter: "Converter"
    decoded: list[_Plane]  # Y, Cb and Cr, or R, G and B, or grey, as the decoder gave them but cropped and turned
    pixels: Pixels
    alpha: _Plane | None = None
    captioned: av.VideoFrame | None = None  # a frame with the closed captions that ride on this one
    aspect_factor: float = 1.0  # its display aspect over that of the source, where the shape changes along the video
    begins_shot: bool = False
    changed_rows: range | None = None  # those that the network must compute again, where it need not do all
    attachment: Any = None  # whatever else its owner wants back with it
    floats: np.ndarray | None = None  # `planes`, from when they are made until they are taken
    chroma: list[_Plane] = dataclasses.field(default_factory=list)  # what goes around a luma model; made with `planes`

    @property
    def size(self) -> tuple[int, int]:
        """The height and the width."""
        height, width = self.decoded[0].values.shape
        return height, width

    @property
    def samples(self) -> Samples:
        return [plane.values for plane in self.decoded]

    @cached_property
    def conversion(self) -> Conversion | None:
        return self.converter.conversion(self)

    @property
    def planes(self) -> np.ndarray:
        """The network's input."""
        return self.make_planes()

    def make_planes(self) -> np.ndarray:
        if self.floats is None:
            self.floats, self.chroma = self.converter.for_network(self.decoded, self.pixels)
        return self.floats

    def take_planes(self) -> np.ndarray:
        """Hand the network's input over, so that it isn't held while the picture waits for its result."""
        planes = self.planes
        self.floats = None
        return planes

    def with_samples(self, samples: Samples) -> "Picture":
        """A picture of the same kind, with other content."""
        decoded = [plane._replace(values=values) for plane, values in zip(self.decoded, samples, strict=True)]
        return dataclasses.replace(self, decoded=decoded, floats=None)

    def chroma_bands(
        self, luma: np.ndarray, axes: Axes, zero: float = 0, span: float = 1
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Cb and Cr on another grid and scale, with the detail of the network's luma."""
        chroma = np.stack([plane.rescaled(zero, span) for plane in self.chroma])
        return guided_bands(chroma, self.chroma[0].axes, luma, axes)


class Upscaled(NamedTuple):
    """A picture with the network's result for it."""

    picture: Picture
    result: Result

    def frame(self) -> av.VideoFrame:
        """The output's frame. The host's share of the conversion is done here, so any thread can take it on."""
        return self.picture.converter.join(self.picture, self.result)

    def frame_to_read(self) -> av.VideoFrame:
        """As `frame`, for an encoder, which changes no pixel. So a GPU's samples need not be copied."""
        picture, result = self
        converter = picture.converter
        has_more = any(converter.padding) or picture.aspect_factor != 1 or picture.captioned is not None
        if has_more or isinstance(result, np.ndarray | ColourLines) or not _suits_an_encoder(result):
            return self.frame()
        frame = av.VideoFrame.from_dlpack(tuple(result), converter.output.planar_name)
        frame.pts = picture.time
        frame.duration = picture.duration
        return frame


def _suits_an_encoder(samples: Samples) -> bool:
    """FFmpeg's vector code expects each row to be aligned, and PyAV takes only even sides."""
    is_aligned = all((plane.ctypes.data | plane.strides[0]) % _ROW_ALIGNMENT == 0 for plane in samples)
    return is_aligned and len(samples[0]) % 2 == 0


def _mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """A colour matrix, applied to each pixel."""
    return (matrix @ planes.reshape(len(planes), -1)).reshape(len(matrix), *planes.shape[1:])


def within_gamut(luma: np.ndarray, chroma: np.ndarray, matrix: int) -> np.ndarray:
    """RGB with exactly this luma. A colour that doesn't fit gives up saturation, as clipping would change luma."""
    luma = luma.clip(0, 1)
    offsets = _mixed(to_rgb(matrix)[:, 1:], chroma)
    tiny = np.float32(1e-9)
    room_to_white = (1 - luma) / np.maximum(offsets.max(axis=0), tiny)
    room_to_black = luma / np.maximum(-offsets.min(axis=0), tiny)
    offsets *= np.minimum(np.minimum(room_to_white, room_to_black), 1)
    offsets += luma
    return offsets


def _from_rgb(rgb: np.ndarray, model_planes: Planes, matrix: int) -> tuple[np.ndarray, list[_Plane]]:
    """The network's input, and the chroma that goes around it."""
    if model_planes == "rgb":
        return rgb, []
    luma, *chroma = _mixed(from_rgb(matrix), rgb)
    return luma[None].copy(), [_Plane(plane.copy(), even_axes(*luma.shape)) for plane in chroma]


def _evenly(planes: np.ndarray) -> list[_Plane]:
    return [_Plane(plane, even_axes(*plane.shape)) for plane in planes]


def _write_rgb(picture: Picture, result: np.ndarray, targets: list[_Target], output: Pixels) -> None:
    grid = even_axes(*targets[0].samples.shape)
    most = targets[0].most
    if not picture.chroma:
        rgb = np.broadcast_to(result, (3, *result.shape[1:]))  # grey goes into all three
        for target, plane in zip(targets, _evenly(rgb), strict=True):
            plane.write(target, grid, 0, most)
        return
    if result.dtype == np.float32 and native.is_available():
        native.write_rgb(result, picture.chroma, [target.samples for target in targets], output, targets[0].dithers)
        return
    luma = resample(result[0], even_axes(*result[0].shape), grid)
    for rows, chroma in picture.chroma_bands(luma, grid):
        band = within_gamut(luma[rows], chroma, output.matrix) * most + 0.5
        for target, codes in zip(targets, band, strict=True):
            target.store(rows, codes)


def _decoded_planes(frame: av.VideoFrame, pixels: Pixels) -> list[_Plane]:
    """Y, Cb and Cr, or R, G and B, or grey alone. Alpha follows, if there is any."""
    arrays = planes_of(planar(frame, pixels), pixels.depth)
    grid = even_axes(frame.height, frame.width)
    alpha = [_Plane(arrays.pop(), grid, 0, pixels.most)] if pixels.alpha else []
    if pixels.family == "rgb":
        green, blue, red = (_Plane(array, grid, 0, pixels.most) for array in arrays)
        return [red, green, blue, *alpha]
    luma = _Plane(arrays[0], grid, *pixels.luma_codes())
    chroma_grid = pixels.chroma_axes(frame.height, frame.width)
    chroma = [_Plane(array, chroma_grid, *pixels.chroma_codes()) for array in arrays[1:]]
    return [luma, *chroma, *alpha]


def _without_fringes(planes: list[_Plane]) -> list[_Plane]:
    """The last plane is alpha."""
    *colours, alpha = planes
    filled = with_hidden_colour_replaced([plane.values for plane in colours], alpha.values, alpha.span)
    return [*(plane._replace(values=values) for plane, values in zip(colours, filled, strict=True)), alpha]


def _border(whole: int, wanted: float, multiple: int) -> int:
    """The border on each side that leaves about `wanted` pixels of `whole`, and at least one."""
    steps = min(round((whole - wanted) / (2 * multiple)), (whole - 1) // (2 * multiple))
    return steps * multiple


@dataclass(frozen=True)
class Converter:
    """`split` takes a decoded frame apart for the network, and `join` makes the output's frame of its result."""

    source: Source
    model_planes: Planes
    output: Pixels
    width: int  # of the output, without its padding
    height: int
    turn: Turn
    crop: Margins = NO_MARGINS  # of the input as it is stored, at the source's size
    padding: Margins = NO_MARGINS  # black; the left and the top are whole chroma samples
    defers_planes: bool = False  # pictures get no float planes, as the model can take the decoder's samples

    def split(self, frame: av.VideoFrame) -> Picture:
        pixels = self._pixels_of(frame)
        planes = _decoded_planes(frame, pixels)
        if pixels.alpha and self.output.alpha:
            planes = _without_fringes(planes)
        if any(self.crop):
            crop = self.crop.scaled(frame.width / self.source.width, frame.height / self.source.height)
            planes = [plane.cropped(crop, frame.width, frame.height) for plane in planes]
        planes = [plane.turned(self.turn) for plane in planes]
        alpha = planes.pop() if pixels.alpha else None
        picture = Picture(frame.pts or 0, frame.duration, self, planes, pixels, alpha if self.output.alpha else None)
        if not self._is_deferred(pixels):
            picture.make_planes()  # here, since a file's job splits its frames on a thread of their own
        return picture

    def split_floats(self, planes: np.ndarray) -> Picture:
        """For planes that are the network's input as they are."""
        return Picture(0, 0, self, _evenly(planes), self.source.pixels, floats=planes)

    def _is_deferred(self, pixels: Pixels) -> bool:
        return self.defers_planes and "gray" not in (pixels.family, self.output.family) and not self.output.alpha

    def conversion(self, picture: Picture) -> Conversion | None:
        """What `split` and `join` do to this picture, for the model to do in their place. None if it can't."""
        pixels = picture.pixels
        if not self._is_deferred(pixels):
            return None
        luma, cb, _ = picture.decoded
        output = self.output
        box = self if picture.aspect_factor == 1 else self._boxed(picture.aspect_factor)
        output_luma = PlaneFormat(even_axes(box.height, box.width), *output.luma_codes())
        output_chroma = PlaneFormat(output.chroma_axes(box.height, box.width), *output.chroma_codes())
        if output.family == "rgb":
            output_luma = output_chroma = PlaneFormat(output_luma.axes, 0, output.most)
        return Conversion(
            source=YuvFormat(luma.format, cb.format, pixels.depth, pixels.matrix, pixels.family == "rgb"),
            target=YuvFormat(output_luma, output_chroma, output.depth, output.matrix, output.family == "rgb"),
            dithers=self._dithers,
        )

    def samples_of(self, output_frame: av.VideoFrame) -> Samples:
        return planes_of(output_frame, self.output.depth)

    @property
    def _dithers(self) -> bool:
        return self.output.depth == 8 and self.source.pixels.depth > 8

    def _pixels_of(self, frame: av.VideoFrame) -> Pixels:
        pixels = pixels_of(frame, self.source.siting)
        is_untagged = pixels.family != "rgb" and frame.colorspace != pixels.matrix
        if is_untagged:  # one guess holds for the whole video, whatever the size of this frame
            return replace(pixels, matrix=self.source.pixels.matrix)
        return pixels

    def for_network(self, planes: list[_Plane], pixels: Pixels) -> tuple[np.ndarray, list[_Plane]]:
        grid = even_axes(*planes[0].values.shape)
        same_luma = pixels.family == "yuv" and np.array_equal(from_rgb(pixels.matrix), from_rgb(self.output.matrix))
        if self.model_planes == "y" and (same_luma or pixels.family == "gray"):
            return planes[0].on(grid)[None], planes[1:]
        if pixels.family == "yuv" and native.is_available():
            return _from_rgb(native.yuv_to_rgb(planes, pixels.matrix), self.model_planes, self.output.matrix)
        rgb = np.stack([plane.on(grid) for plane in planes])
        if pixels.family != "rgb":
            rgb = _mixed(to_rgb(pixels.matrix)[:, : len(rgb)], rgb)
        return _from_rgb(rgb, self.model_planes, self.output.matrix)

    def join(self, picture: Picture, result: Result) -> av.VideoFrame:
        """A planar frame in the output's layout, from the network's result or the samples that a GPU made of it."""
        if picture.aspect_factor != 1:
            return self._boxed(picture.aspect_factor).join(dataclasses.replace(picture, aspect_factor=1.0), result)
        output = self.output
        frame = self._blank(picture)
        if any(self.padding):
            self._paint_black(frame)
        if isinstance(result, ColourLines):
            native.write_colour_lines(result, self.planes_in(frame, picture), output, self._dithers)
            return frame
        if not isinstance(result, np.ndarray):
            for plane, samples in zip(self.planes_in(frame, picture), result, strict=True):
                plane[...] = samples
            return frame
        targets = [_Target(plane, output.most, self._dithers) for plane in self.planes_in(frame, picture)]
        if output.alpha:
            self._write_alpha(picture, targets.pop())
        if output.family == "rgb":
            green, blue, red = targets
            _write_rgb(picture, result, [red, green, blue], output)
        else:
            self._write_yuv(picture, result, targets)
        return frame

    def _boxed(self, aspect_factor: float) -> "Converter":
        """For a picture of another shape, which is made as large as fits between black borders."""
        if self.turn.transpose:
            aspect_factor = 1 / aspect_factor
        full_width, full_height = self.padding.outer_size(self.width, self.height)
        factor = min(full_width / (self.width * aspect_factor), full_height / self.height)
        across, down = SUBSAMPLING[self.output.subsampling]
        left = _border(full_width, self.width * aspect_factor * factor, across)
        top = _border(full_height, self.height * factor, down)
        padding = Margins(left, left, top, top)
        width, height = padding.inner_size(full_width, full_height)
        return dataclasses.replace(self, width=width, height=height, padding=padding)

    def planes_in(self, frame: av.VideoFrame, picture: Picture) -> list[np.ndarray]:
        """The picture's part of each plane of its output frame."""
        box = self if picture.aspect_factor == 1 else self._boxed(picture.aspect_factor)
        parts = []
        for index, plane in enumerate(planes_of(frame, self.output.depth)):
            across, down = SUBSAMPLING[self.output.subsampling if self._is_chroma(index) else "444"]
            from_corner = plane[box.padding.top // down :, box.padding.left // across :]
            parts.append(from_corner[: math.ceil(box.height / down), : math.ceil(box.width / across)])
        return parts

    def _is_chroma(self, plane_index: int) -> bool:
        return self.output.family == "yuv" and plane_index in (1, 2)

    def _paint_black(self, frame: av.VideoFrame) -> None:
        output = self.output
        planes = planes_of(frame, output.depth)
        if output.alpha:
            planes.pop()[:] = output.most
        for index, plane in enumerate(planes):
            plane[:], _ = output.chroma_codes() if self._is_chroma(index) else output.luma_codes()

    def _write_alpha(self, picture: Picture, target: _Target) -> None:
        if picture.alpha is None:
            target.samples[:] = target.most
        else:
            picture.alpha.write(target, even_axes(self.height, self.width), 0, target.most)

    def _write_yuv(self, picture: Picture, result: np.ndarray, targets: list[_Target]) -> None:
        has_colour = self.model_planes == "rgb" or bool(picture.chroma)
        if self.output.family == "yuv" and has_colour and result.dtype == np.float32 and native.is_available():
            samples = [target.samples for target in targets]
            native.write_yuv(result, picture.chroma, samples, self.output, targets[0].dithers)
            return
        if self.model_planes == "rgb":
            result = _mixed(from_rgb(self.output.matrix), result)
        luma, *chroma = _evenly(result)
        luma.write(targets[0], even_axes(self.height, self.width), *self.output.luma_codes())
        if self.output.family == "yuv":
            self._write_chroma(picture, luma.values, chroma, targets[1:])

    def _write_chroma(self, picture: Picture, luma: np.ndarray, own: list[_Plane], targets: list[_Target]) -> None:
        """The network's `own` chroma, or else the picture's, or else grey."""
        axes = self.output.chroma_axes(self.height, self.width)
        zero, span = self.output.chroma_codes()
        if own:
            for target, plane in zip(targets, own, strict=True):
                plane.write(target, axes, zero, span)
        elif picture.chroma:
            for rows, band in picture.chroma_bands(luma, axes, zero + 0.5, span):
                for target, codes in zip(targets, band, strict=True):
                    target.store(rows, codes)
        else:
            for target in targets:
                target.samples[:] = zero

    def _blank(self, picture: Picture) -> av.VideoFrame:
        name = self.output.planar_name
        width, height = self.padding.outer_size(self.width, self.height)
        if picture.captioned is None:
            frame = av.VideoFrame(width, height, name)
        else:  # PyAV copies side data only when it scales
            frame = picture.captioned.reformat(width, height, name, interpolation="POINT", threads=1)
            frame.make_writable()
            frame.pict_type = av.video.frame.PictureType.NONE
        frame.pts = picture.time
        frame.duration = picture.duration
        return frame
