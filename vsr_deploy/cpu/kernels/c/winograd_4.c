// F(4x4, 3x3), for training: 36 multiplications for each pair of channels, where the plain sum takes 144. Larger tiles
// would fit its small patches badly, and the weights have to be transformed at every step.
#define TILE 4
#include "winograd.h"

static const float G[SPAN][3] = {
    {1 / 4.f, 0, 0},
    {-1 / 6.f, -1 / 6.f, -1 / 6.f},
    {-1 / 6.f, 1 / 6.f, -1 / 6.f},
    {1 / 24.f, 1 / 12.f, 1 / 6.f},
    {1 / 24.f, -1 / 12.f, 1 / 6.f},
    {0, 0, 1},
};

INLINE void input_transform(const Lanes in[SPAN], Lanes* out, idx step) {
    Lanes even_near = in[4] - 4 * in[2];
    Lanes odd_near = in[3] - 4 * in[1];
    Lanes even_far = in[4] - in[2];
    Lanes odd_far = in[3] - in[1];
    out[0] = even_far + 4 * (in[0] - in[2]);
    out[step] = even_near + odd_near;
    out[2 * step] = even_near - odd_near;
    out[3 * step] = even_far + 2 * odd_far;
    out[4 * step] = even_far - 2 * odd_far;
    out[5 * step] = (in[5] - in[3]) - 4 * odd_far;
}

INLINE void output_transform(const Lanes in[SPAN], Lanes* out, idx step) {
    Lanes near_sum = in[1] + in[2];
    Lanes near_difference = in[1] - in[2];
    Lanes far_sum = in[3] + in[4];
    Lanes far_difference = in[3] - in[4];
    out[0] = in[0] + near_sum + far_sum;
    out[step] = near_difference + 2 * far_difference;
    out[2 * step] = near_sum + 4 * far_sum;
    out[3 * step] = near_difference + 8 * far_difference + in[5];
}

INLINE void output_transform_adjoint(const Lanes in[TILE], Lanes* out, idx step) {
    Lanes even_near = in[0] + in[2];
    Lanes odd_near = in[1] + in[3];
    Lanes even_far = in[0] + 4 * in[2];
    Lanes odd_far = 2 * in[1] + 8 * in[3];
    out[0] = in[0];
    out[step] = even_near + odd_near;
    out[2 * step] = even_near - odd_near;
    out[3 * step] = even_far + odd_far;
    out[4 * step] = even_far - odd_far;
    out[5 * step] = in[3];
}

KERNEL(convolve_3x3_by_4, Convolution) { convolve_rows(args, first, end, scratch); }

KERNEL(transform_weights_by_4, WeightTransform) { transform_weights(args, G); }

// The gradient of the weights over a whole batch, for training. It is a single task.
// `scratch` holds BLOCK_STEP floats for each block of the inputs and the outputs, and POINTS * BLOCK * BLOCK for each
// pair of such blocks.
typedef struct {
    idx count, height, width, inputs, outputs;
    Array input;            // [count, height, width, inputs]
    Array output_gradient;  // [count, height, width, outputs]
    Array weight_gradient;  // [3, 3, inputs, outputs]
} WeightGradient;

static void transform_output_gradient(const Square* square, float* slots) {
    for (idx block = 0; block < blocks_in(square->channels); block++) {
        for (idx lane = 0; lane < BLOCK; lane += LANES) {
            idx channel = block_start(block, square->channels) + lane;
            float* points = slots + block * BLOCK_STEP + lane;
            Lanes columns[SPAN][TILE];
            for (int y = 0; y < TILE; y++) {
                Lanes line[TILE];
                UNROLLED for (int x = 0; x < TILE; x++) line[x] = read_padded(square, 0, y, x, channel);
                output_transform_adjoint(line, &columns[0][y], TILE);
            }
            for (int x = 0; x < SPAN; x++) {
                output_transform_adjoint(columns[x], &AT(points + x * BLOCK), SPAN * VECTORS);
            }
        }
    }
}

// Adds a group's products, for one block of inputs and one of outputs, to `totals`: [POINTS, BLOCK, BLOCK].
static void add_outer_products(idx tiles, const float* input_slots, const float* gradient_slots, float* totals) {
    for (int point = 0; point < POINTS; point++) {
        for (int channel = 0; channel < BLOCK; channel += SHORT) {
            const float* inputs = input_slots + (point + 1) * BLOCK + channel;
            const float* gradients = gradient_slots + point * BLOCK;
            float* total = totals + (point * BLOCK + channel) * BLOCK;
            Sums sums;
            load_sums(SHORT, &sums, total, BLOCK);
            for (idx tile = 0; tile < tiles; tile++) {
                add_term(SHORT, &sums, inputs + tile * TILE_STEP, 1, gradients + tile * TILE_STEP);
            }
            store_sums(SHORT, &sums, total, BLOCK);
        }
    }
}

// The adjoint of `transform_weights`, for the totals of one pair of blocks.
static void write_weight_gradient(const WeightGradient* args, idx input_block, idx output_block, const float* totals) {
    for (idx at = 0; at < BLOCK * BLOCK; at += LANES) {
        Lanes taps[9] = {{0}};
        for (int y = 0; y < SPAN; y++) {
            UNROLLED for (int x = 0; x < 3; x++) {
                Lanes line = {0};
                UNROLLED for (int point = 0; point < SPAN; point++) {
                    line += G[point][x] * AT(totals + (y * SPAN + point) * BLOCK * BLOCK + at);
                }
                UNROLLED for (int row = 0; row < 3; row++) taps[3 * row + x] += G[y][row] * line;
            }
        }
        idx input = block_start(input_block, args->inputs) + at / BLOCK;
        idx output = block_start(output_block, args->outputs) + at % BLOCK;
        for (int tap = 0; tap < 9; tap++) {
            AT(args->weight_gradient.data + (tap * args->inputs + input) * args->outputs + output) = taps[tap];
        }
    }
}

INLINE Array picture_of(Array batch, idx index, idx height, idx row_length) {
    return (Array){batch.data + index * height * row_length, height, row_length};
}

KERNEL(weight_gradient, WeightGradient) {
    enum { PAIR_STEP = POINTS * BLOCK * BLOCK };
    idx height = args->height;
    idx width = args->width;
    idx input_blocks = blocks_in(args->inputs);
    idx output_blocks = blocks_in(args->outputs);
    idx pairs = input_blocks * output_blocks;
    float* input_slots = scratch;
    float* gradient_slots = input_slots + input_blocks * BLOCK_STEP;
    float* totals = gradient_slots + output_blocks * BLOCK_STEP;
    memset(totals, 0, pairs * PAIR_STEP * sizeof(float));

    idx across = (width + TILE - 1) / TILE;
    idx down = (height + TILE - 1) / TILE;
    idx tile_count = args->count * down * across;
    for (idx start = 0; start < tile_count; start += GROUP) {
        idx tiles = least_of(GROUP, tile_count - start);
        for (idx tile = 0; tile < tiles; tile++) {
            idx index = (start + tile) / (down * across);
            idx top = (start + tile) / across % down * TILE;
            idx left = (start + tile) % across * TILE;
            Array input = picture_of(args->input, index, height, width * args->inputs);
            Array gradient = picture_of(args->output_gradient, index, height, width * args->outputs);
            Square input_square = square_at(input, height, width, args->inputs, top - 1, left - 1, SPAN);
            Square gradient_square = square_at(gradient, height, width, args->outputs, top, left, TILE);
            transform_input(&input_square, 0, input_slots + tile * TILE_STEP);
            transform_output_gradient(&gradient_square, gradient_slots + tile * TILE_STEP);
        }
        for (idx pair = 0; pair < pairs; pair++) {
            const float* inputs = input_slots + pair / output_blocks * BLOCK_STEP;
            const float* gradients = gradient_slots + pair % output_blocks * BLOCK_STEP;
            add_outer_products(tiles, inputs, gradients, totals + pair * PAIR_STEP);
        }
    }
    for (idx pair = 0; pair < pairs; pair++) {
        write_weight_gradient(args, pair / output_blocks, pair % output_blocks, totals + pair * PAIR_STEP);
    }
}
