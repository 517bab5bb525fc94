// F(6x6, 3x3) with its products in 16-bit integers. bf16 has too few bits for the transforms.
//
// The two axes are nested, for a strip of tiles side by side:
//
//     1. The strip's eight input rows are transformed along each column. Neighbouring tiles share this work.
//     2. Each of the eight results is convolved along its row: transformed, rounded, multiplied and transformed back.
//        This goes in runs of TALL tiles, so the integers and their products never leave the first cache.
//     3. The eight convolved rows are transformed back along each column, to the six rows of the output.
#include "integers.h"
#include "winograd_6.h"

enum {
    STRIP = 12,  // tiles, a multiple of TALL. More would share little more work, and crowd a core's second cache.
    STRIP_PIXELS = STRIP * TILE,
    // A strip lies in scratch as [block, slot, pixel, BLOCK]. Row r is read from slot r + 1, and its result goes to
    // slot r, which has just been read and so is in the cache. An odd length spreads the slots over the cache's sets.
    SLOT_FLOATS = (STRIP_PIXELS + 3) * BLOCK,
    STRIP_BLOCK_FLOATS = (SPAN + 1) * SLOT_FLOATS,
};

// No point of `input_transform` is more than this times the norm of its inputs. Points 3 and 4 reach less than half of
// that, so they are doubled for one more bit, and integer_weights.py halves their weights.
static const float TRANSFORM_GAIN = 7.57f;
static const float POINT_SCALES[SPAN] = {1, 1, 1, 2, 2, 1, 1, 1};

typedef struct {
    idx top, left;  // of its output
    idx tiles;
    float* slots;
    Rounded* rounded;  // [SPAN, input blocks], for one run
} Strip;

// `is_whole` is a constant, and says that no row is null.
INLINE void transform_columns(const float* const rows[SPAN], int is_whole, idx inputs, idx pixels, float* slots) {
    for (idx block = 0; block < blocks_in(inputs); block++) {
        float* points = slots + block * STRIP_BLOCK_FLOATS;
        idx at = block_start(block, inputs);
        for (idx pixel = 0; pixel < pixels; pixel++, at += inputs, points += BLOCK) {
            UNROLLED for (int lane = 0; lane < BLOCK; lane += LANES) {
                Lanes column[SPAN];
                UNROLLED for (int y = 0; y < SPAN; y++) {
                    column[y] = AT(is_whole || rows[y] ? rows[y] + at + lane : ZEROS);
                }
                input_transform(column, &AT(points + lane), SLOT_FLOATS / LANES);
            }
        }
    }
}

// Step 1, for the pixels from `left - 1` on. Those outside the picture are zeros.
APART void transform_strip(const Convolution* args, const Strip* strip) {
    idx before = strip->left == 0;
    idx first = strip->left - 1 + before;
    idx wanted = strip->tiles * TILE + 2;
    idx pixels = least_of(wanted - before, args->width - first);
    idx after = wanted - before - pixels;
    const float* rows[SPAN] = {0};
    for (int y = 0; y < SPAN; y++) {
        idx row = strip->top - 1 + y;
        if (row >= 0 && row < args->height) rows[y] = row_at(args->input, row) + first * args->inputs;
        for (idx block = 0; block < blocks_in(args->inputs); block++) {
            float* slot = strip->slots + block * STRIP_BLOCK_FLOATS + (y + 1) * SLOT_FLOATS;
            if (before) memset(slot, 0, BLOCK * sizeof(float));
            if (after) memset(slot + (before + pixels) * BLOCK, 0, after * BLOCK * sizeof(float));
        }
    }
    float* slots = strip->slots + SLOT_FLOATS + before * BLOCK;
    if (rows[0] && rows[SPAN - 1]) {
        transform_columns(rows, 1, args->inputs, pixels, slots);
    } else {
        transform_columns(rows, 0, args->inputs, pixels, slots);
    }
}

// Transforms a run of one row, and rounds it to multiples of the step that it returns.
APART float round_run(const float* run, idx blocks, idx tiles, Rounded* restrict rounded) {
    Lanes squares = {0};
    for (idx block = 0; block < blocks; block++) {
        squares += sum_of_squares(run + block * STRIP_BLOCK_FLOATS, (tiles * TILE + 2) * BLOCK);
    }
    float step = TRANSFORM_GAIN * step_for(squares);
    float scale = 1 / step;
    for (idx block = 0; block < blocks; block++) {
        for (idx tile = 0; tile < tiles; tile++) {
            const float* pixels = run + block * STRIP_BLOCK_FLOATS + tile * TILE * BLOCK;
            Lanes points[SPAN][VECTORS];
            UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
                Lanes line[SPAN];
                UNROLLED for (int x = 0; x < SPAN; x++) line[x] = AT(pixels + x * BLOCK + vector * LANES);
                input_transform(line, &points[0][vector], VECTORS);
            }
            UNROLLED for (int x = 0; x < SPAN; x++) {
                round_block(points[x], POINT_SCALES[x] * scale, rounded[x * blocks + block].rows[tile]);
            }
        }
    }
    return step;
}

// Rows that steps 1 and 3 will soon need. They are prefetched a little at a time, while step 2 keeps the core busy.
enum { NEXT_INPUT, OUTPUT, SKIP, STREAMS };
enum { LINES_AT_ONCE = TALL * TILE / SPAN + 1 };  // with each point. A run's points then cover a run's pixels.
typedef struct {
    const float* next[STREAMS];
    idx floats[STREAMS];  // that remain
} Prefetch;

INLINE void prefetch_some(Prefetch* prefetch) {
    UNROLLED for (int stream = 0; stream < STREAMS; stream++) {
        if (prefetch->floats[stream] <= 0) continue;
        UNROLLED for (int line = 0; line < LINES_AT_ONCE; line++) {
            __builtin_prefetch(prefetch->next[stream] + line * BLOCK, 0, 2);
        }
        prefetch->next[stream] += LINES_AT_ONCE * BLOCK;
        prefetch->floats[stream] -= LINES_AT_ONCE * BLOCK;
    }
}

INLINE Prefetch prefetch_for(const Convolution* args, const Strip* strip, int y) {
    Prefetch prefetch = {0};
    int ends_row = strip->left + STRIP_PIXELS >= args->width;
    idx next_left = ends_row ? 0 : strip->left + STRIP_PIXELS;
    idx input_row = strip->top + ends_row * TILE + y - 1;
    if (input_row >= 0 && input_row < args->height) {
        prefetch.next[NEXT_INPUT] = row_at(args->input, input_row) + next_left * args->inputs;
        prefetch.floats[NEXT_INPUT] = least_of(STRIP_PIXELS, args->width - next_left) * args->inputs;
    }
    idx output_row = strip->top + y - (SPAN - TILE);
    if (output_row < strip->top || output_row >= args->height) return prefetch;
    prefetch.next[OUTPUT] = row_at(args->output, output_row) + strip->left * args->outputs;
    prefetch.floats[OUTPUT] = strip->tiles * TILE * args->outputs;
    if (args->has_skip) {
        prefetch.next[SKIP] = row_at(args->skip, output_row) + strip->left * args->outputs;
        prefetch.floats[SKIP] = prefetch.floats[OUTPUT];
    }
    return prefetch;
}

// A run's points, for one block of outputs.
typedef struct {
    idx tiles, inputs;
    const Rounded* rounded;  // [SPAN, input blocks]
    float step;
    const float* weights;  // [SPAN, matrix_floats]
} Run;

INLINE void multiply_points(int rows, Run run, Prefetch* prefetch, Sums products[SPAN]) {
    for (int x = 0; x < SPAN; x++) {
        prefetch_some(prefetch);
        multiply_integers(rows, run.inputs, run.rounded, run.step, run.weights, &products[x]);
        run.rounded += blocks_in(run.inputs);
        run.weights += matrix_floats(run.inputs);
    }
}

// Rows past the last tile may be multiplied too, though nothing comes of them.
APART void multiply_run(const Run* run, Prefetch* prefetch, Sums products[SPAN]) {
    if (run->tiles > SHORT) {
        multiply_points(TALL, *run, prefetch, products);
    } else if (run->tiles > TALL / 2) {
        multiply_points(SHORT, *run, prefetch, products);
    } else {
        multiply_points(TALL / 2, *run, prefetch, products);
    }
}

APART void transform_run_back(const Sums products[SPAN], idx tiles, float* restrict results) {
    for (idx tile = 0; tile < tiles; tile++, results += TILE * BLOCK) {
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
            Lanes points[SPAN];
            UNROLLED for (int x = 0; x < SPAN; x++) points[x] = products[x].at[tile][vector];
            output_transform(points, &AT(results + vector * LANES), VECTORS);
        }
    }
}

// Step 2.
INLINE void convolve_row(const Convolution* args, const Strip* strip, int y) {
    idx output_blocks = blocks_in(args->outputs);
    Prefetch prefetch = prefetch_for(args, strip, y);
    for (idx tile = 0; tile < strip->tiles; tile += TALL) {
        float* results = strip->slots + y * SLOT_FLOATS + tile * TILE * BLOCK;
        Run run = {.tiles = least_of(TALL, strip->tiles - tile), .inputs = args->inputs, .rounded = strip->rounded};
        run.step = round_run(results + SLOT_FLOATS, blocks_in(args->inputs), run.tiles, strip->rounded);
        for (idx block = 0; block < output_blocks; block++) {
            _Alignas(64) Sums products[SPAN];
            run.weights = args->weights.data + (y * output_blocks + block) * SPAN * matrix_floats(args->inputs);
            multiply_run(&run, &prefetch, products);
            transform_run_back(products, run.tiles, results + block * STRIP_BLOCK_FLOATS);
        }
    }
}

// The first three are constants in the usual cases.
INLINE void finish_columns(int rows, int has_slopes, int has_skip, const Convolution* args, const Strip* strip) {
    idx outputs = args->outputs;
    idx pixels = least_of(STRIP_PIXELS, args->width - strip->left);
    float* output[TILE] = {0};
    const float* skip[TILE] = {0};
    for (int y = 0; y < rows; y++) {
        output[y] = row_at(args->output, strip->top + y) + strip->left * outputs;
        if (has_skip) skip[y] = row_at(args->skip, strip->top + y) + strip->left * outputs;
    }
    for (idx block = 0; block < blocks_in(outputs); block++) {
        const float* slots = strip->slots + block * STRIP_BLOCK_FLOATS;
        idx at = block_start(block, outputs);
        const float* bias = args->bias.data + at;
        const float* slopes = args->slopes.data + at;
        for (idx pixel = 0; pixel < pixels; pixel++, at += outputs, slots += BLOCK) {
            UNROLLED for (int lane = 0; lane < BLOCK; lane += LANES) {
                Lanes points[SPAN], column[TILE];
                UNROLLED for (int y = 0; y < SPAN; y++) points[y] = AT(slots + y * SLOT_FLOATS + lane);
                points[1] += AT(bias + lane);  // this point goes into every row, with a weight of 1
                output_transform(points, column, 1);
                Lanes slope = AT(slopes + lane);
                UNROLLED for (int y = 0; y < TILE; y++) {
                    if (y >= rows) break;
                    if (has_slopes) column[y] = leaky_relu(column[y], slope);
                    if (has_skip) column[y] += AT(skip[y] + at + lane);
                    AT(output[y] + at + lane) = column[y];
                }
            }
        }
    }
}

// Step 3.
APART void finish_strip(const Convolution* args, const Strip* strip) {
    int rows = (int)least_of(TILE, args->height - strip->top);
    if (rows == TILE && args->has_slopes && !args->has_skip) {
        finish_columns(TILE, 1, 0, args, strip);
    } else if (rows == TILE && !args->has_slopes && args->has_skip) {
        finish_columns(TILE, 0, 1, args, strip);
    } else {
        finish_columns(rows, args->has_slopes != 0, args->has_skip != 0, args, strip);
    }
}

// `weights` is [SPAN, output blocks, SPAN, matrix_floats]. `scratch` holds STRIP_BLOCK_FLOATS for each block of the
// inputs or the outputs, whichever are more, and then SPAN of `Rounded` for each block of the inputs.
KERNEL(convolve_3x3_as_integers, Convolution) {
    idx most_blocks = blocks_in(args->inputs > args->outputs ? args->inputs : args->outputs);
    Strip strip = {.slots = scratch, .rounded = (Rounded*)(scratch + most_blocks * STRIP_BLOCK_FLOATS)};
    memset(strip.rounded, 0, SPAN * blocks_in(args->inputs) * sizeof(Rounded));  // for the rows past the last tile
    for (strip.top = first; strip.top < end; strip.top += TILE) {
        for (strip.left = 0; strip.left < args->width; strip.left += STRIP_PIXELS) {
            strip.tiles = least_of(STRIP, (args->width - strip.left + TILE - 1) / TILE);
            transform_strip(args, &strip);
            for (int y = 0; y < SPAN; y++) convolve_row(args, &strip, y);
            finish_strip(args, &strip);
        }
    }
}
