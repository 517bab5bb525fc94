"""Runs every kernel on awkward shapes and values, for a library that a sanitizer watches or another CPU runs.

    python exercise.py LIBRARY INSTRUCTION_SET THREADS ROUNDS [RESULTS.npz]

It needs only NumPy. It goes through the product's own planning, so the sizes and the order of tasks that Python gives
are checked together with the C. Each array is an allocation of its own, with no slack for a stray access to hide in.
"""

import sys
from pathlib import Path

import numpy as np

from vsr_deploy.cpu.kernels import convolutions, heads, passes, program
from vsr_deploy.cpu.kernels.calls import KERNELS, plan
from vsr_deploy.cpu.kernels.colour import Conversion, Filter, Samples
from vsr_deploy.cpu.kernels.extremes import extremes
from vsr_deploy.cpu.kernels.library import Library
from vsr_deploy.cpu.kernels.program import Program, run_call
from vsr_deploy.cpu.kernels.thread_pool import ThreadPool

WILD = np.array([np.nan, np.inf, -np.inf, 1e30, -1e30, 3e9, -3e9, 1e4], np.float32)
FIRST_SIZES = (1, 1), (1, 9), (7, 1), (2, 2), (45, 67)  # the last has several tasks, and several runs in a row
UNWRITTEN = np.float32(-12345.678)


def kernel_shapes(rng, height, width):
    """For each kernel, the shapes of its inputs. Those of its outputs follow where it must be told them."""
    count = int(rng.integers(1, 3))
    stride = int(rng.integers(1, 3))
    channels = int(rng.integers(16, 40))
    scale = int(rng.choice([1, 2, 3, 4, 16 if height * width < 50 else 5]))
    colours = int(rng.choice([1, 3]))

    def planes(number, factor=1):
        return count, number, factor * height, factor * width

    def features(number):
        return count, height, width, number

    frame = planes(1, stride)
    large = planes(1, 4)
    flow = planes(2)
    grid = count, width + 1, height + 2, 2
    return {
        "lucas_kanade": ([planes(1)] * 2,),
        "halved_flow": ([planes(1, 2)] * 2,),
        "enlarge": ([frame], [large]),
        "align": ([frame, large, flow, large, large],),
        "carry": ([large, flow, planes(5), large, large],),
        "blend": ([large, large, features(32)],),
        "repaint": ([large, large, features(32)],),
        "remember": ([features(16)],),
        "pair": ([large] * 5,),
        "guard_flow": ([frame, frame, flow],),
        "core_detail": ([large, large, flow],),
        "split_colour": ([planes(3)],),
        "weigh_motion": ([frame, frame, planes(2, stride), flow],),
        "survey_colour": ([large, frame, planes(2, stride), flow, planes(3)],),
        "fit_colour": ([planes(3), planes(3), features(5)],),
        "paint": ([large, planes(4)],),
        "compare": ([planes(colours), planes(colours), flow, planes(1)],),
        "damp": ([planes(colours, scale), planes(colours), planes(1)],),
        "follow": ([planes(colours, scale), planes(colours, scale), planes(3 + colours)],),
        "tanh": ([features(channels)],),
        "gelu": ([features(channels)],),
        "sample_border": ([features(channels), grid],),
        "sample_zeros": ([features(channels), grid],),
        "adaptive_filter": ([features(channels), features(3), (3, 9, channels), (9, channels), (channels,)],),
        "guided_heads": ([*[features(heads.CHANNELS)] * heads.FRAMES, planes(8), heads.PACKED],),
    }


class Exercise:
    def __init__(self, pool, seed):
        self.pool = pool
        self.rng = np.random.default_rng(seed)
        sizes = FIRST_SIZES[seed] if seed < len(FIRST_SIZES) else self.rng.integers(1, 30, 2)
        self.height, self.width = map(int, sizes)
        self.results = {}  # of the tame inputs

    def values(self, shape, is_wild=False):
        values = self.rng.random(shape, np.float32) - np.float32(0.3)
        if is_wild:
            places = self.rng.random(shape) < 0.2
            values[places] = self.rng.choice(WILD, places.sum())
        return values

    def call(self, name, call):
        for is_wild in True, False:
            outputs = [np.full(shape, UNWRITTEN) for shape in call.output_shapes]
            run_call(call, [self.values(shape, is_wild) for shape in call.input_shapes], outputs, self.pool)
            assert not any((output == UNWRITTEN).any() for output in outputs), f"{name} left a gap"
        self.results[name] = np.concatenate([output.ravel() for output in outputs])

    def kernels(self):
        shapes = kernel_shapes(self.rng, self.height, self.width)
        assert shapes.keys() == KERNELS.keys(), "every kernel must be exercised"
        for name, arguments in shapes.items():
            call = plan(name, *arguments)
            self.call(name, call)
            if call.adjoint:
                self.call(f"{name}_adjoint", call.adjoint)

    def convolutions(self):
        for side, is_transposed, tile in (3, False, 4), (3, False, 6), (1, False, 6), (2, False, 6), (2, True, 6):
            inputs, outputs = self.rng.integers(16 if side == 3 else 1, 50, 2).tolist()
            weights = self.values((side, side, inputs, outputs))
            layer = convolutions.Layer(weights, self.values(outputs), self.values(outputs), is_transposed, tile)
            pictures = self.values((2, self.height, self.width, inputs))
            call = convolutions.plan_layer(convolutions.Form.of(layer), pictures.shape, has_skip=True)
            if call is None:  # a side of one pixel can't be halved
                continue
            (shape,) = call.output_shapes
            result = np.full(shape, UNWRITTEN)
            run_call(call, [pictures, self.values(shape), *convolutions.packed(layer, self.pool)], [result], self.pool)
            self.results[f"convolution {side} {is_transposed} {tile}"] = result
            if tile == 4:
                self.results["weight_gradient"] = convolutions.weight_gradient(pictures, result, self.pool)

    def integer_convolutions(self):
        """Every library has them, though without an instruction for it they are plain C."""
        for side, is_transposed in (3, False), (1, False), (2, False), (2, True):
            inputs, outputs = self.rng.integers(16, 50, 2).tolist()
            if side != 3:
                inputs -= inputs % 16
            constants = self.values((side, side, inputs, outputs)), self.values(outputs), self.values(outputs)
            layer = convolutions.Layer(*constants, is_transposed, allows_integers=True)
            shape = 1, min(self.height, 13), 2 * self.width, inputs  # wide enough for several strips
            call = convolutions.plan_layer(convolutions.Form.of(layer), shape, has_skip=True)
            if call is None:
                continue
            assert call.passes[0].function.endswith("_as_integers")
            packed = convolutions.packed(layer, self.pool)
            for is_wild in True, False:
                result = np.full(call.output_shapes[0], UNWRITTEN)
                run_call(call, [self.values(shape, is_wild), self.values(result.shape), *packed], [result], self.pool)
                assert not (result == UNWRITTEN).any()
            self.results[f"integer convolution {side} {is_transposed}"] = result

    def chain(self):
        """Layers in a row, which hand rows to each other through ring buffers."""
        layer = convolutions.Layer(self.values((3, 3, 16, 16)) / 16, self.values(16), self.values(16))
        pictures = self.values((1, 3 * self.height, 2 * self.width, 16))
        call = convolutions.plan_layer(convolutions.Form.of(layer), pictures.shape, has_skip=True)
        names = [array.name for array in call.inputs[2:]]
        constants = dict(zip(names, convolutions.packed(layer, self.pool), strict=True))
        arrays = [call.inputs[0]._replace(name=f"layer{index}") for index in range(7)]
        (work,) = call.passes
        layers = []
        for index in range(1, len(arrays)):
            own = {"input": arrays[index - 1], "skip": arrays[max(index - 3, 0)], "output": arrays[index]}
            accesses = [access._replace(array=own.get(access.array.name, access.array)) for access in work.accesses]
            layers.append(work._replace(accesses=tuple(accesses), task_rows=layer.tile))
        self.results["chain"] = np.full_like(pictures, UNWRITTEN)
        Program(layers, arrays[:1], arrays[-1:], 1, self.pool, constants).run(pictures, self.results["chain"])

    def filter(self, inputs, outputs):
        reach = int(self.rng.integers(1, 8))
        taps = (np.arange(outputs) * inputs // outputs)[:, None] + np.arange(-reach, reach)
        return Filter(taps, self.values(taps.shape) / reach)

    def colour(self):
        size = self.height, self.width
        large = self.rng.integers(1, 90, 2).tolist()
        sources = [
            self.rng.integers(0, 255, size, np.uint8)[::-1],
            self.rng.integers(0, 1023, size[::-1], np.uint16).T,
            self.values((3, *size)),
        ]
        targets = [np.zeros(large, np.uint8), np.zeros(large, np.uint16)[:, ::-1]]
        mixed = np.empty((1, 3, *size), np.float32)
        conversion = Conversion()
        taken = [conversion.take(Samples.of(source)) for source in sources]
        planes = [conversion.read(array, [0.2] * array.planes, 3) for array in taken]
        filters = [self.filter(*sides) for sides in zip(size, large, strict=True)]
        guide = conversion.resample(planes[0], *filters)
        for line, target in zip(conversion.fit_lines(*planes), targets, strict=True):
            slope, offset = (conversion.resample(plane, *filters) for plane in line)
            conversion.write(conversion.apply_line(slope, offset, guide), Samples.of(target), 255, dithers=True)
        rgb = conversion.within_gamut(planes[2], *planes[:2], self.values((3, 3)), 1)
        conversion.write_mixed(rgb, self.values((3, 3)))
        ready = conversion.program(self.pool)
        ready.run(*sources[:2], self.values((3, *size), is_wild=True), *targets, mixed)
        ready.run(*sources, *targets, mixed)
        self.results |= {"mixed": mixed, "codes": np.stack(targets), "extremes": np.array(extremes(mixed, self.pool))}

    def coarse_lines(self):
        luma = self.values((4 * self.height, 4 * self.width))
        lines = self.values((2, self.height, self.width))
        size = [int(self.rng.integers(1, side + 1)) for side in luma.shape]
        target = np.zeros(size, np.uint8)
        conversion = Conversion()
        large, small = (conversion.take(Samples.of(source)) for source in (luma, lines))
        slope, offset = (conversion.read(small, weights, 9) for weights in ([90, 0], [0, 90]))
        conversion.write(conversion.apply_coarse_line(slope, offset, large, size), Samples.of(target), 255, False)
        ready = conversion.program(self.pool)
        ready.run(self.values(luma.shape, is_wild=True), self.values(lines.shape, is_wild=True), target)
        ready.run(luma, lines, target)
        self.results["coarse lines"] = target


def exercise(library, threads, rounds):
    """The results for the tame inputs, by round and kernel."""
    pool = ThreadPool(threads, library)
    results = {}
    for seed in range(rounds):
        one = Exercise(pool, seed)
        for part in one.kernels, one.convolutions, one.integer_convolutions, one.chain, one.colour, one.coarse_lines:
            part()
        results |= {f"{seed} {name}": result for name, result in one.results.items()}
    pool.close()
    return results


def main(path, instruction_set, threads, rounds, saved=None):
    convolutions.aligned_zeros = lambda floats: np.zeros(floats, np.float32)
    program.aligned_parts = lambda lengths: [np.zeros(floats, np.float32) for floats in lengths]
    passes.TASK_PIXELS = 128  # so that small pictures have many tasks, and rings
    results = exercise(Library(Path(path), instruction_set), int(threads), int(rounds))
    if saved:
        np.savez(saved, **results)
    print(f"{len(results)} results")


if __name__ == "__main__":
    main(*sys.argv[1:])
