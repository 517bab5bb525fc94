// Convolutions whose windows don't overlap, with channels last. Each is a plain matrix product along a row:
//
//     1x1                          a pixel gives a pixel
//     2x2 with stride 2            two rows of two pixels give a pixel: `input_rows` is 2, and `inputs` counts both pixels
//     2x2 transposed, stride 2     a pixel gives two rows of two: `output_rows` is 2, and `outputs` counts both pixels
#include "integers.h"

// Computes `leaky_relu(product + bias, slopes) + skip`. `scratch` holds TALL * inputs * input_rows floats, and in
// integers half as many more. There, `inputs` is a multiple of BLOCK, and a block's weights are as integers.h has them.
typedef struct {
    idx width;  // in windows
    idx inputs, outputs, input_rows, output_rows;
    idx has_slopes, has_skip;
    Array input;    // [rows * input_rows, at least width * inputs]
    Array weights;  // [output_rows, output blocks, input_rows, inputs, BLOCK]
    Array bias;     // [outputs, or BLOCK if that is more]
    Array slopes;   // the same
    Array skip;     // [rows * output_rows, width, outputs]
    Array output;   // the same
} Pointwise;

// Up to TALL windows along a row.
typedef struct {
    const float* inputs[2];  // by input row
    const float* weights;
    const float* skip;
    float* output;
    idx count;
} Run;

INLINE idx first_channel(const Pointwise* args, idx block) { return block == 0 ? 0 : block_start(block, args->outputs); }

// TALL windows, for `blocks` blocks of outputs, before the activation. `products` is [blocks, TALL, BLOCK].
INLINE void multiply_blocks(int blocks, const Pointwise* args, idx inputs, const Run* run, idx block, float* products) {
    idx matrix = args->input_rows * inputs * BLOCK;
    const float* weights = run->weights + block * matrix;
    Sums sums[WIDE];
    UNROLLED for (int at = 0; at < blocks; at++) {
        load_sums(TALL, &sums[at], args->bias.data + first_channel(args, block + at), 0);
    }
    for (idx input_row = 0; input_row < args->input_rows; input_row++) {
        const float* input = run->inputs[input_row];
        const float* next_run = input + TALL * inputs;
        _Pragma("GCC unroll 2") for (idx channel = 0; channel < inputs; channel++, weights += BLOCK) {
            __builtin_prefetch(next_run + channel * TALL);
            UNROLLED for (int row = 0; row < TALL; row++) {
                float value = input[row * inputs + channel];
                UNROLLED for (int at = 0; at < blocks; at++) {
                    UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
                        sums[at].at[row][vector] += value * AT(weights + at * matrix + vector * LANES);
                    }
                }
            }
        }
    }
    UNROLLED for (int at = 0; at < blocks; at++) store_sums(TALL, &sums[at], products + at * TALL * BLOCK, BLOCK);
}

INLINE void multiply_up_to_wide(const Pointwise* args, idx inputs, const Run* run, idx block, float* products) {
    if (block + WIDE <= blocks_in(args->outputs)) {
        multiply_blocks(WIDE, args, inputs, run, block, products);
    } else {
        multiply_blocks(1, args, inputs, run, block, products);
    }
}

// The usual widths are constants, which saves a register for each row.
APART void multiply_windows(const Pointwise* args, const Run* run, idx block, float* products) {
    if (args->inputs == 32) {
        multiply_up_to_wide(args, 32, run, block, products);
    } else if (args->inputs == 64) {
        multiply_up_to_wide(args, 64, run, block, products);
    } else {
        multiply_up_to_wide(args, args->inputs, run, block, products);
    }
}

INLINE void finish_block(const Pointwise* args, const Run* run, idx channel, const float* products) {
    idx outputs = args->outputs;
    int has_slopes = args->has_slopes != 0;
    int has_skip = args->has_skip != 0;
    const float* slopes = args->slopes.data + channel;
    for (idx row = 0; row < run->count; row++) {
        idx place = row * outputs + channel;
        __builtin_prefetch(run->output + place + TALL * outputs);
        if (has_skip) __builtin_prefetch(run->skip + place + TALL * outputs);
        UNROLLED for (int lane = 0; lane < BLOCK; lane += LANES) {
            Lanes value = AT(products + row * BLOCK + lane);
            if (has_slopes) value = leaky_relu(value, AT(slopes + lane));
            if (has_skip) value += AT(run->skip + place + lane);
            AT(run->output + place + lane) = value;
        }
    }
}

// For a layer with fewer outputs than a block has. Each row is laid over the unused end of the one before.
INLINE void finish_narrow_block(const Pointwise* args, const Run* run, const float* products) {
    float rows[TALL * BLOCK];
    for (int row = 0; row < TALL; row++) {
        UNROLLED for (int lane = 0; lane < BLOCK; lane += LANES) {
            Lanes value = AT(products + row * BLOCK + lane);
            AT(rows + row * args->outputs + lane) = leaky_relu(value, AT(args->slopes.data + lane));
        }
    }
    idx length = run->count * args->outputs;
    if (args->has_skip) {
        for (idx at = 0; at < length; at++) rows[at] += run->skip[at];
    }
    memcpy(run->output, rows, length * sizeof(float));
}

INLINE void multiply_run(const Pointwise* args, const Run* run) {
    idx blocks = blocks_in(args->outputs);
    for (idx first = 0; first < blocks; first += WIDE) {
        _Alignas(64) float products[WIDE][TALL * BLOCK];
        multiply_windows(args, run, first, (float*)products);
        if (args->outputs < BLOCK) {
            finish_narrow_block(args, run, products[0]);
            return;
        }
        for (idx block = first; block < least_of(first + WIDE, blocks); block++) {
            finish_block(args, run, first_channel(args, block), products[block - first]);
        }
    }
}

// The step to round to, for up to TALL windows from window `x` on.
INLINE float step_of_run(const Pointwise* args, const float* const input_rows[2], idx x) {
    idx floats = least_of(TALL, args->width - x) * args->inputs;
    Lanes squares = {0};
    for (idx row = 0; row < args->input_rows; row++) {
        squares += sum_of_squares(input_rows[row] + x * args->inputs, floats);
    }
    return step_for(squares);
}

INLINE void round_windows(const Pointwise* args, const Run* run, float step, Rounded* restrict rounded) {
    idx inputs = args->inputs;
    float scale = 1 / step;
    for (idx row = 0; row < args->input_rows; row++) {
        for (idx channel = 0; channel < inputs; channel += BLOCK, rounded++) {
            UNROLLED for (int window = 0; window < TALL; window++) {
                const float* values = run->inputs[row] + window * inputs + channel;
                __builtin_prefetch(values + 3 * TALL * inputs);
                round_block(&AT(values), scale, rounded->rows[window]);
            }
        }
    }
}

APART void multiply_run_as_integers(const Pointwise* args, const Run* run, float step, Rounded* rounded) {
    idx inputs = args->input_rows * args->inputs;
    round_windows(args, run, step, rounded);
    for (idx block = 0; block < blocks_in(args->outputs); block++) {
        idx channel = block_start(block, args->outputs);
        _Alignas(64) Sums products;
        multiply_integers(TALL, inputs, rounded, step, run->weights + block * matrix_floats(inputs), &products);
        UNROLLED for (int window = 0; window < TALL; window++) {
            UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
                products.at[window][vector] += AT(args->bias.data + channel + vector * LANES);
            }
        }
        finish_block(args, run, channel, (const float*)&products);
    }
}

// A short run is copied, so that a product of TALL rows reads nothing past the input.
static const float* padded_copy(const float* input, idx count, idx inputs, float* copy) {
    memset(copy, 0, TALL * inputs * sizeof(float));
    return memcpy(copy, input, count * inputs * sizeof(float));
}

// `in_integers` is a constant.
INLINE void convolve_windows(int in_integers, const Pointwise* args, idx first, idx end, float* scratch) {
    idx inputs = args->inputs;
    idx window = args->input_rows * inputs;
    idx matrix = blocks_in(args->outputs) * (in_integers ? matrix_floats(window) : window * BLOCK);
    for (idx y = first * args->output_rows; y < end * args->output_rows; y++) {
        idx top = y / args->output_rows * args->input_rows;
        const float* input_rows[2] = {row_at(args->input, top), row_at(args->input, top + args->input_rows - 1)};
        const float* weights = args->weights.data + y % args->output_rows * matrix;
        const float* skip = row_at(args->skip, y);
        float* output = row_at(args->output, y);
        float next_step = in_integers ? step_of_run(args, input_rows, 0) : 0;
        for (idx x = 0; x < args->width; x += TALL) {
            Run run = {.weights = weights, .output = output + x * args->outputs, .count = least_of(TALL, args->width - x)};
            if (args->has_skip) run.skip = skip + x * args->outputs;
            for (idx row = 0; row < args->input_rows; row++) {
                run.inputs[row] = input_rows[row] + x * inputs;
                if (run.count < TALL) {
                    run.inputs[row] = padded_copy(run.inputs[row], run.count, inputs, scratch + row * TALL * inputs);
                }
            }
            if (in_integers) {
                // Each run is measured a turn early, so that nothing waits for the square root.
                float step = next_step;
                if (x + TALL < args->width) next_step = step_of_run(args, input_rows, x + TALL);
                multiply_run_as_integers(args, &run, step, (Rounded*)(scratch + TALL * window));
            } else {
                multiply_run(args, &run);
            }
        }
    }
}

KERNEL(convolve_pointwise, Pointwise) { convolve_windows(0, args, first, end, scratch); }

KERNEL(convolve_pointwise_as_integers, Pointwise) { convolve_windows(1, args, first, end, scratch); }
