// Between a video frame's samples and planes of floats: matrices, resampling, guided chroma and rounding.
// video/converter.py and video/colour/ define all of it in NumPy, and colour.py here strings these passes up.
#include <stdint.h>

#include "filters.h"

enum { EIGHT = 8 };
typedef float Eight __attribute__((vector_size(4 * EIGHT), aligned(4), may_alias));

#define EIGHT_AT(pointer) (*(Eight*)(pointer))

// How the samples of a frame lie in memory. Steps are in bytes, and may be negative.
typedef struct {
    idx sample_bytes;  // 1 or 2 for codes, and 4 for floats
    idx plane_step, row_step, column_step;
} Layout;

// Each plane times its weight, summed, plus an offset.
typedef struct {
    Layout layout;
    idx planes;
    Array samples;  // [planes, height, width], as `layout` says
    Array weights;  // [planes + 1]
    Array result;   // [height, width]
} Reading;

INLINE float sample_at(const char* address, int sample_bytes) {
    if (sample_bytes == 1) return *(const uint8_t*)address;
    if (sample_bytes == 2) return *(const uint16_t*)address;
    return *(const float*)address;
}

// `sample_bytes` is a constant, and so is `step` where the samples have no gaps.
INLINE void add_samples(const char* samples, int sample_bytes, idx step, float weight, idx width, float* restrict sum) {
    for (idx x = 0; x < width; x++) sum[x] += weight * sample_at(samples + x * step, sample_bytes);
}

static void add_row(const Layout* layout, const char* samples, float weight, idx width, float* restrict sum) {
    if (layout->column_step != layout->sample_bytes) {
        add_samples(samples, (int)layout->sample_bytes, layout->column_step, weight, width, sum);
    } else if (layout->sample_bytes == 1) {
        add_samples(samples, 1, 1, weight, width, sum);
    } else if (layout->sample_bytes == 2) {
        add_samples(samples, 2, 2, weight, width, sum);
    } else {
        add_samples(samples, 4, 4, weight, width, sum);
    }
}

KERNEL(read_samples, Reading) {
    idx width = args->result.row_length;
    float offset = args->weights.data[args->planes];
    for (idx y = first; y < end; y++) {
        float* sum = row_at(args->result, y);
        for (idx x = 0; x < width; x++) sum[x] = offset;
        for (idx plane = 0; plane < args->planes; plane++) {
            const char* samples = (const char*)args->samples.data + plane * args->layout.plane_step;
            add_row(&args->layout, samples + y * args->layout.row_step, args->weights.data[plane], width, sum);
        }
    }
}

// Rounds down, and clips to the codes from 0 to `most`. `scratch` holds a row.
typedef struct {
    Layout layout;
    idx most, dithers;
    Array plane;  // [height, width]
    Array codes;  // the same, as `layout` says
} Writing;

static const float BAYER[4][4] = {{0, 8, 2, 10}, {12, 4, 14, 6}, {3, 11, 1, 9}, {15, 7, 13, 5}};

INLINE void store_codes(const float* row, idx width, idx most, int sample_bytes, idx step, char* restrict codes) {
    for (idx x = 0; x < width; x++) {
        int code = (int)inside(row[x], most + 1);
        if (sample_bytes == 1) {
            *(uint8_t*)(codes + x * step) = (uint8_t)code;
        } else {
            *(uint16_t*)(codes + x * step) = (uint16_t)code;
        }
    }
}

KERNEL(write_codes, Writing) {
    Layout layout = args->layout;
    idx width = args->plane.row_length;
    for (idx y = first; y < end; y++) {
        const float* row = row_at(args->plane, y);
        char* codes = (char*)args->codes.data + y * layout.row_step;
        if (args->dithers) {
            for (idx x = 0; x < width; x++) scratch[x] = row[x] + (BAYER[y % 4][x % 4] - 7.5f) / 16;
            row = scratch;
        }
        if (layout.column_step != layout.sample_bytes) {
            store_codes(row, width, args->most, (int)layout.sample_bytes, layout.column_step, codes);
        } else if (layout.sample_bytes == 1) {
            store_codes(row, width, args->most, 1, 1, codes);
        } else {
            store_codes(row, width, args->most, 2, 2, codes);
        }
    }
}

// A filter is a band of a matrix: each output, or each block of outputs, reads `span` inputs in a row.
typedef struct {
    idx span;
    Array starts;   // the first input of each, as a float
    Array weights;  // down: [outputs, span]. Across: [blocks of outputs, span, EIGHT].
    Array source, result;
} Resampling;

enum { TAPS_AT_ONCE = 6 };  // Lanczos's own number, when it enlarges

INLINE void add_rows(const float* const rows[], const float* weights, int taps, int adds, idx width,
                     float* restrict sum) {
    for (idx x = 0; x < width; x++) {
        float total = adds ? sum[x] : 0;
        UNROLLED for (int tap = 0; tap < taps; tap++) total += weights[tap] * rows[tap][x];
        sum[x] = total;
    }
}

KERNEL(resample_down, Resampling) {
    idx width = args->result.row_length;
    for (idx y = first; y < end; y++) {
        idx top = (idx)args->starts.data[y];
        float* sum = row_at(args->result, y);
        for (idx done = 0; done < args->span; done += TAPS_AT_ONCE) {
            const float* rows[TAPS_AT_ONCE];
            float weights[TAPS_AT_ONCE];
            for (int tap = 0; tap < TAPS_AT_ONCE; tap++) {
                rows[tap] = row_at(args->source, top + least_of(done + tap, args->span - 1));
                weights[tap] = done + tap < args->span ? args->weights.data[y * args->span + done + tap] : 0;
            }
            if (done == 0) {
                add_rows(rows, weights, TAPS_AT_ONCE, 0, width, sum);
            } else {
                add_rows(rows, weights, TAPS_AT_ONCE, 1, width, sum);
            }
        }
    }
}

// Eight rows go together, so that each vector of weights is loaded once for all of them.
KERNEL(resample_across, Resampling) {
    idx width = args->result.row_length;
    for (idx top = first; top < end; top += EIGHT) {
        const float* sources[EIGHT];
        float* results[EIGHT];
        for (int row = 0; row < EIGHT; row++) {
            sources[row] = row_at(args->source, least_of(top + row, end - 1));
            results[row] = row_at(args->result, least_of(top + row, end - 1));
        }
        const float* weights = args->weights.data;
        for (idx x = 0; x < width; x += EIGHT) {
            idx start = (idx)args->starts.data[x / EIGHT];
            Eight sums[EIGHT];
            UNROLLED for (int row = 0; row < EIGHT; row++) sums[row] = (Eight){0};
            for (idx at = start; at < start + args->span; at++, weights += EIGHT) {
                UNROLLED for (int row = 0; row < EIGHT; row++) sums[row] += sources[row][at] * EIGHT_AT(weights);
            }
            if (x + EIGHT <= width) {
                UNROLLED for (int row = 0; row < EIGHT; row++) EIGHT_AT(results[row] + x) = sums[row];
                continue;
            }
            float last[EIGHT][EIGHT];
            UNROLLED for (int row = 0; row < EIGHT; row++) EIGHT_AT(last[row]) = sums[row];
            for (int row = 0; row < EIGHT; row++) memcpy(results[row] + x, last[row], (width - x) * sizeof(float));
        }
    }
}

typedef struct {
    Array matrix;      // [3, 3]
    Array sources[3];  // each [height, width]
    Array result;      // [3, height, width]
} Mixing;

KERNEL(apply_matrix, Mixing) {
    for (idx y = first; y < end; y++) {
        const float* rows[3];
        for (int plane = 0; plane < 3; plane++) rows[plane] = row_at(args->sources[plane], y);
        for (int plane = 0; plane < 3; plane++) {
            const float* weights = args->matrix.data + 3 * plane;
            add_rows(rows, weights, 3, 0, args->result.row_length, plane_row(args->result, plane, y));
        }
    }
}

// The constants of `_slopes` in video/colour/chroma_upsampling.py.
static const float LEAST_ENERGY = 64 * 0.01f * 0.01f;
static const float TRUST_IN_A_PHOTOGRAPH = 0.5f;
static const float NEARLY_PERFECT_FIT = 0.96f;
enum { LUMA_ENERGY, CHROMA_ENERGY, CB_COVARIANCE, CR_COVARIANCE, MOMENTS };

// The products of the four steps from each sample, summed, and windowed across. There is a row more above and below.
// `scratch` holds 13 rows of width + 4 floats.
typedef struct {
    idx height, width;
    Array planes[3];  // luma, Cb and Cr, each [height, width]
    Array moments;    // [MOMENTS, height + 2, width]
} Stepping;

// `rows` is [3 planes, 3 rows, stride].
INLINE void multiply_steps(const float* rows, idx stride, float* restrict luma_energy, float* restrict chroma_energy,
                           float* restrict cb_covariance, float* restrict cr_covariance) {
    const idx neighbours[4] = {-1, 1, -stride, stride};
    const float* luma = rows + stride + 1;
    const float* cb = luma + 3 * stride;
    const float* cr = cb + 3 * stride;
    for (idx x = 0; x < stride - 2; x++) {
        float sums[MOMENTS] = {0};
        UNROLLED for (int side = 0; side < 4; side++) {
            float luma_step = luma[x + neighbours[side]] - luma[x];
            float cb_step = cb[x + neighbours[side]] - cb[x];
            float cr_step = cr[x + neighbours[side]] - cr[x];
            sums[LUMA_ENERGY] += luma_step * luma_step;
            sums[CHROMA_ENERGY] += cb_step * cb_step + cr_step * cr_step;
            sums[CB_COVARIANCE] += luma_step * cb_step;
            sums[CR_COVARIANCE] += luma_step * cr_step;
        }
        luma_energy[x] = sums[LUMA_ENERGY];
        chroma_energy[x] = sums[CHROMA_ENERGY];
        cb_covariance[x] = sums[CB_COVARIANCE];
        cr_covariance[x] = sums[CR_COVARIANCE];
    }
}

static const float WINDOW[] = {1, 2, 1};

KERNEL(sum_steps, Stepping) {
    idx width = args->width;
    idx stride = width + 4;
    float* sums = scratch + 9 * stride;
    for (idx y = first; y < end; y++) {
        for (int row = 0; row < 9; row++) {
            float* copy = scratch + row * stride + 2;
            memcpy(copy, row_at(args->planes[row / 3], clamped(y - 2 + row % 3, args->height)), width * sizeof(float));
            extend(copy, width, 2);
        }
        multiply_steps(scratch, stride, sums, sums + stride, sums + 2 * stride, sums + 3 * stride);
        for (int moment = 0; moment < MOMENTS; moment++) {
            mix_columns(sums + moment * stride, width, 1, WINDOW, 3, plane_row(args->moments, moment, y));
        }
    }
}

// Chroma as `slope * luma + offset` around each sample. `scratch` holds MOMENTS rows.
typedef struct {
    idx height, width;
    Array planes[3], moments;  // as in `Stepping`
    Array lines[2][2];         // for Cb and Cr, the slope and the offset: each [height, width]
} Fitting;

// What turns a covariance into a slope. It replaces the luma's energy.
INLINE void find_gains(idx width, const float* chroma_energy, const float* cb_covariance, const float* cr_covariance,
                       float* restrict luma_energy) {
    for (idx x = 0; x < width; x++) {
        float shared = cb_covariance[x] * cb_covariance[x] + cr_covariance[x] * cr_covariance[x];
        float explained = shared / (luma_energy[x] * chroma_energy[x] + 1e-20f);
        float excess = explained > NEARLY_PERFECT_FIT ? explained - NEARLY_PERFECT_FIT : 0;
        float perfection = excess * (1 / (1 - NEARLY_PERFECT_FIT));
        float trust = TRUST_IN_A_PHOTOGRAPH * sqrtf(explained) + (1 - TRUST_IN_A_PHOTOGRAPH) * perfection;
        luma_energy[x] = trust / (luma_energy[x] + LEAST_ENERGY);
    }
}

KERNEL(fit_lines, Fitting) {
    idx width = args->width;
    float* gains = scratch;
    for (idx y = first; y < end; y++) {
        for (int moment = 0; moment < MOMENTS; moment++) {
            mix_rows(args->moments, moment, args->height + 2, y, WINDOW, 3, scratch + moment * width);
        }
        find_gains(width, scratch + CHROMA_ENERGY * width, scratch + CB_COVARIANCE * width,
                   scratch + CR_COVARIANCE * width, gains);
        const float* luma = row_at(args->planes[0], y);
        for (int plane = 0; plane < 2; plane++) {
            const float* covariance = scratch + (CB_COVARIANCE + plane) * width;
            const float* chroma = row_at(args->planes[1 + plane], y);
            float* restrict slope = row_at(args->lines[plane][0], y);
            float* restrict offset = row_at(args->lines[plane][1], y);
            for (idx x = 0; x < width; x++) slope[x] = covariance[x] * gains[x];
            for (idx x = 0; x < width; x++) offset[x] = chroma[x] - slope[x] * luma[x];
        }
    }
}

typedef struct {
    Array slope, offset, luma, chroma;  // each [height, width]
} Guiding;

KERNEL(apply_lines, Guiding) {
    for (idx y = first; y < end; y++) {
        const float* slope = row_at(args->slope, y);
        const float* offset = row_at(args->offset, y);
        const float* luma = row_at(args->luma, y);
        float* restrict chroma = row_at(args->chroma, y);
        for (idx x = 0; x < args->chroma.row_length; x++) chroma[x] = slope[x] * luma[x] + offset[x];
    }
}

// `within_gamut` of video/converter.py. Its results are codes from 0 to `most`, plus a half for the rounding.
typedef struct {
    idx most;
    Array matrix;         // [3, 3], to R, G and B
    Array luma, cb, cr;   // each [height, width]
    Array results[3];
} Gamut;

INLINE float larger(float one, float other) { return one > other ? one : other; }
INLINE float smaller(float one, float other) { return one < other ? one : other; }

INLINE void fit_row(const float matrix[9], float most, idx width, const float* luma, const float* cb, const float* cr,
                    float* restrict reds, float* restrict greens, float* restrict blues) {
    for (idx x = 0; x < width; x++) {
        float grey = inside(luma[x], 2);
        float red = matrix[1] * cb[x] + matrix[2] * cr[x];
        float green = matrix[4] * cb[x] + matrix[5] * cr[x];
        float blue = matrix[7] * cb[x] + matrix[8] * cr[x];
        float room_to_white = (1 - grey) / larger(larger(larger(red, green), blue), 1e-9f);
        float room_to_black = grey / larger(-smaller(smaller(red, green), blue), 1e-9f);
        float share = smaller(smaller(room_to_white, room_to_black), 1);
        reds[x] = (grey + share * red) * most + 0.5f;
        greens[x] = (grey + share * green) * most + 0.5f;
        blues[x] = (grey + share * blue) * most + 0.5f;
    }
}

KERNEL(fit_gamut, Gamut) {
    for (idx y = first; y < end; y++) {
        fit_row(args->matrix.data, (float)args->most, args->luma.row_length, row_at(args->luma, y), row_at(args->cb, y),
                row_at(args->cr, y), row_at(args->results[0], y), row_at(args->results[1], y),
                row_at(args->results[2], y));
    }
}

// The same for lines that have one row for each `factor` of luma's, and are enlarged bilinearly on the way.
typedef struct {
    idx factor, line_rows;
    Array slope, offset;  // each [line_rows, width]
    Array luma;           // [at least height, at least width]
    Array result;         // [height, width]
} CoarseGuiding;

KERNEL(apply_coarse_lines, CoarseGuiding) {
    idx factor = args->factor;
    for (idx y = first; y < end; y++) {
        idx lower = (y + factor / 2) / factor;
        idx upper = clamped(lower - 1, args->line_rows);
        lower = clamped(lower, args->line_rows);
        float part = ((y + factor / 2) % factor + 0.5f) / factor;
        const float* slopes[] = {row_at(args->slope, upper), row_at(args->slope, lower)};
        const float* offsets[] = {row_at(args->offset, upper), row_at(args->offset, lower)};
        const float* luma = row_at(args->luma, y);
        float* restrict result = row_at(args->result, y);
        for (idx x = 0; x < args->result.row_length; x++) {
            float above = slopes[0][x] * luma[x] + offsets[0][x];
            float below = slopes[1][x] * luma[x] + offsets[1][x];
            result[x] = above + part * (below - above);
        }
    }
}
