// 3x3 convolutions with channels last, by Winograd's method (Lavin and Gray, 2016). There are at least 16 inputs and
// outputs. The file that includes this one defines TILE, and the transforms for that size of tile.
//
// Tiles go in groups. Each is transformed to points, each point is multiplied by a matrix of weights, and the points are
// transformed back. All three steps ask for their next data early, as they stride too widely for the CPU to foresee it.
#pragma once

#include "products.h"

enum {
    // Tiles: enough to pay for loading the weights, and few enough to stay in a core's second cache. A multiple of TALL.
    GROUP = TILE == 6 && TALL <= 6 ? 18 : 24,
    SPAN = TILE + 2,  // the side of a tile's input
    POINTS = SPAN * SPAN,
    // A group lies in scratch as [block, tile, slot, BLOCK]. Point p is read from slot p + 1, and its product goes to
    // slot p, which has just been read and so is in the cache. An odd number of slots also spreads the tiles over the
    // cache's sets.
    TILE_STEP = (POINTS + 1) * BLOCK,
    BLOCK_STEP = (GROUP + 1) * TILE_STEP,
};

// The transforms along one axis. Each reads `in`, and writes every `step` vectors from `out` on.
INLINE void input_transform(const Lanes in[SPAN], Lanes* out, idx step);
INLINE void output_transform(const Lanes in[SPAN], Lanes* out, idx step);

static const float ZEROS[BLOCK];

// A square of pixels, which may reach over the picture's edges.
typedef struct {
    float* rows[SPAN];  // each at the picture's left edge, or null outside the picture
    idx left, width, channels;
    int is_whole;
} Square;

INLINE void place_square(Square* square, idx left, int side) {
    square->left = left;
    square->is_whole = square->rows[0] && square->rows[side - 1] && left >= 0 && left + side <= square->width;
}

INLINE Square square_at(Array picture, idx height, idx width, idx channels, idx top, idx left, int side) {
    Square square = {.width = width, .channels = channels};
    for (int y = 0; y < side; y++) {
        if (top + y >= 0 && top + y < height) square.rows[y] = row_at(picture, top + y);
    }
    place_square(&square, left, side);
    return square;
}

// `is_whole` is a constant in each of these, so that the inner tiles have no checks.
INLINE int is_in_picture(const Square* square, int is_whole, int y, int x) {
    return is_whole || (square->rows[y] && square->left + x >= 0 && square->left + x < square->width);
}

INLINE float* pixel_of(const Square* square, int y, int x) {
    return square->rows[y] + (square->left + x) * square->channels;
}

INLINE Lanes read_padded(const Square* square, int is_whole, int y, int x, idx channel) {
    return AT(is_in_picture(square, is_whole, y, x) ? pixel_of(square, y, x) + channel : ZEROS);
}

// Asks for a row of the next tile, from pixel `x` on. The vectors of a block share that work.
INLINE void prefetch_row(const Square* square, int y, int x, idx channel) {
    const float* first = pixel_of(square, y, x + (size_t)channel / LANES % VECTORS) + channel;
    UNROLLED for (int step = 0; step < TILE; step += VECTORS) __builtin_prefetch(first + step * square->channels);
}

INLINE void transform_input_vector(const Square* square, int is_whole, idx channel, float* points) {
    Lanes columns[SPAN][SPAN];
    for (int y = 0; y < SPAN; y++) {
        Lanes line[SPAN];
        UNROLLED for (int x = 0; x < SPAN; x++) line[x] = read_padded(square, is_whole, y, x, channel);
        if (is_whole) prefetch_row(square, y, SPAN, channel);
        input_transform(line, &columns[0][y], SPAN);
    }
    for (int x = 0; x < SPAN; x++) input_transform(columns[x], &AT(points + x * BLOCK), SPAN * VECTORS);
}

// `repeats` is how many channels at the start of the last block may be left out.
static void transform_input(const Square* square, idx repeats, float* slots) {
    idx blocks = blocks_in(square->channels);
    for (idx block = 0; block < blocks; block++) {
        idx start = block_start(block, square->channels);
        idx first_lane = block == blocks - 1 ? repeats / LANES * LANES : 0;
        for (idx lane = first_lane; lane < BLOCK; lane += LANES) {
            float* points = slots + block * BLOCK_STEP + BLOCK + lane;
            if (square->is_whole) {
                transform_input_vector(square, 1, start + lane, points);
            } else {
                transform_input_vector(square, 0, start + lane, points);
            }
        }
    }
}

// Computes `leaky_relu(convolution + bias, slopes) + skip`, with zeros around the picture. `first` is a multiple of TILE.
// `scratch` holds BLOCK_STEP floats for each block of the inputs or the outputs, whichever are more.
typedef struct {
    idx height, width, inputs, outputs;
    idx has_slopes, has_skip;
    Array input;    // [height, width, inputs]
    Array weights;  // [POINTS, output blocks, inputs, BLOCK], from `transform_weights`
    Array bias;     // [outputs]
    Array slopes;   // [outputs]
    Array skip;     // [height, width, outputs]
    Array output;   // [height, width, outputs]
} Convolution;

INLINE void finish_vector(const Convolution* args, const Square* output, const Square* skip, int is_whole,
                          idx channel, const float* points) {
    Lanes rows[TILE][SPAN];
    for (int x = 0; x < SPAN; x++) {
        Lanes column[SPAN];
        UNROLLED for (int y = 0; y < SPAN; y++) column[y] = AT(points + (y * SPAN + x) * BLOCK);
        output_transform(column, &rows[0][x], SPAN);
    }
    Lanes bias = AT(args->bias.data + channel);
    Lanes slope = AT(args->slopes.data + channel);
    int has_slopes = args->has_slopes != 0;
    int has_skip = args->has_skip != 0;
    for (int y = 0; y < TILE; y++) {
        Lanes line[TILE];
        output_transform(rows[y], line, 1);
        if (is_whole) prefetch_row(output, y, TILE, channel);
        if (is_whole && has_skip) prefetch_row(skip, y, TILE, channel);
        UNROLLED for (int x = 0; x < TILE; x++) line[x] += bias;
        if (has_slopes) {
            UNROLLED for (int x = 0; x < TILE; x++) line[x] = leaky_relu(line[x], slope);
        }
        if (has_skip) {
            UNROLLED for (int x = 0; x < TILE; x++) line[x] += read_padded(skip, is_whole, y, x, channel);
        }
        UNROLLED for (int x = 0; x < TILE; x++) {
            if (is_in_picture(output, is_whole, y, x)) AT(pixel_of(output, y, x) + channel) = line[x];
        }
    }
}

APART void finish_tile(const Convolution* restrict args, const Square* restrict output,
                       const Square* restrict skip, const float* slots) {
    for (idx block = 0; block < blocks_in(args->outputs); block++) {
        idx start = block_start(block, args->outputs);
        for (idx lane = 0; lane < BLOCK; lane += LANES) {
            const float* points = slots + block * BLOCK_STEP + lane;
            if (output->is_whole) {
                finish_vector(args, output, skip, 1, start + lane, points);
            } else {
                finish_vector(args, output, skip, 0, start + lane, points);
            }
        }
    }
}

// One point of `rows` tiles, for one block of outputs. `weights` is [inputs, BLOCK]. These tiles' share of the next
// point's weights lies `ahead` floats further on.
INLINE void multiply_tiles(int rows, idx inputs, const float* points, const float* weights, idx ahead,
                           float* products) {
    enum { SHARED_LINES = (BLOCK * TALL + GROUP - 1) / GROUP };
    Sums sums;
    clear_sums(rows, &sums);
    for (idx block = 0; block < inputs / BLOCK; block++) {
        UNROLLED for (int row = 0; row < rows; row++) __builtin_prefetch(points + row * TILE_STEP + BLOCK);
        UNROLLED for (int line = 0; line < SHARED_LINES; line++) __builtin_prefetch(weights + ahead + line * BLOCK);
        UNROLLED for (int channel = 0; channel < BLOCK; channel++) {
            add_term(rows, &sums, points + channel, TILE_STEP, weights + channel * BLOCK);
        }
        weights += BLOCK * BLOCK;
        points += BLOCK_STEP;
    }
    // Of an overlapping last block, only the end is new.
    for (idx channel = BLOCK - inputs % BLOCK; channel < BLOCK; channel++) {
        add_term(rows, &sums, points + channel, TILE_STEP, weights);
        weights += BLOCK;
    }
    store_sums(rows, &sums, products, TILE_STEP);
}

APART void multiply_group(const Convolution* args, idx tiles, float* slots) {
    idx inputs = args->inputs;
    idx output_blocks = blocks_in(args->outputs);
    idx matrix = output_blocks * inputs * BLOCK;
    for (int point = 0; point < POINTS; point++) {
        for (idx tile = 0; tile < tiles;) {
            idx remaining = tiles - tile;
            int is_short = remaining <= SHORT || (remaining > TALL && remaining <= 2 * SHORT);
            float* products = slots + tile * TILE_STEP + point * BLOCK;
            const float* points = products + BLOCK;
            const float* weights = args->weights.data + point * matrix;
            idx ahead = matrix + tile * BLOCK / GROUP * BLOCK;
            for (idx block = 0; block < output_blocks; block++) {
                if (is_short) {
                    multiply_tiles(SHORT, inputs, points, weights, ahead, products);
                } else {
                    multiply_tiles(TALL, inputs, points, weights, ahead, products);
                }
                weights += inputs * BLOCK;
                products += BLOCK_STEP;
            }
            tile += is_short ? SHORT : TALL;
        }
    }
}

// Tiles are counted along each row, from the picture's first. `across` of them make a row.
INLINE void transform_group(const Convolution* args, idx across, idx first_tile, idx tiles, float* slots) {
    idx repeats = blocks_in(args->inputs) * BLOCK - args->inputs;
    for (idx tile = 0; tile < tiles;) {
        idx top = (first_tile + tile) / across * TILE;
        idx left = (first_tile + tile) % across * TILE;
        Square input = square_at(args->input, args->height, args->width, args->inputs, top - 1, left - 1, SPAN);
        for (; tile < tiles && left < args->width; tile++, left += TILE) {
            place_square(&input, left - 1, SPAN);
            transform_input(&input, repeats, slots + tile * TILE_STEP);
        }
    }
}

INLINE void finish_group(const Convolution* args, idx across, idx first_tile, idx tiles, const float* slots) {
    for (idx tile = 0; tile < tiles;) {
        idx top = (first_tile + tile) / across * TILE;
        idx left = (first_tile + tile) % across * TILE;
        Square output = square_at(args->output, args->height, args->width, args->outputs, top, left, TILE);
        Square skip = square_at(args->skip, args->height, args->width, args->outputs, top, left, TILE);
        for (; tile < tiles && left < args->width; tile++, left += TILE) {
            place_square(&output, left, TILE);
            place_square(&skip, left, TILE);
            finish_tile(args, &output, &skip, slots + tile * TILE_STEP);
        }
    }
}

INLINE void convolve_rows(const Convolution* args, idx first, idx end, float* scratch) {
    idx across = (args->width + TILE - 1) / TILE;
    idx end_tile = (end + TILE - 1) / TILE * across;
    for (idx start = first / TILE * across; start < end_tile; start += GROUP) {
        idx tiles = least_of(GROUP, end_tile - start);
        transform_group(args, across, start, tiles, scratch);
        multiply_group(args, tiles, scratch);
        finish_group(args, across, start, tiles, scratch);
    }
}

typedef struct {
    idx length;         // output blocks * inputs * BLOCK
    Array weights;      // [3, 3, length]
    Array transformed;  // [POINTS, length]
} WeightTransform;

INLINE void transform_weights(const WeightTransform* args, const float G[SPAN][3]) {
    idx length = args->length;
    for (idx at = 0; at < length; at += LANES) {
        UNROLLED for (int y = 0; y < SPAN; y++) {
            Lanes line[3] = {{0}};
            UNROLLED for (int tap = 0; tap < 9; tap++) {
                line[tap % 3] += G[y][tap / 3] * AT(args->weights.data + tap * length + at);
            }
            UNROLLED for (int x = 0; x < SPAN; x++) {
                Lanes point = G[x][0] * line[0] + G[x][1] * line[1] + G[x][2] * line[2];
                AT(args->transformed.data + (y * SPAN + x) * length + at) = point;
            }
        }
    }
}
