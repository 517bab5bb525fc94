// The fixed arithmetic around the colour network of `restore`. models/layers/colour_lines.py defines it, and restore.py
// here strings these passes up. `height` and `width` count cells, and a frame is [stride * height, stride * width].
#include "cells.h"
#include "luma_chroma.h"
#include "surroundings.h"

enum {
    QUARTERS = 4,  // of a cell
    FEATURES = 16,
    DECISIONS = 5,
    LINE_PLANES = 4,
};

static const float LUMA_DETAIL_GAIN = 6;
static const float CHROMA_DETAIL_GAIN = 24;
static const float LUMA_RESIDUAL_GAIN = 12;
static const float SLOPE_GAIN = 0.3f;
static const float TINT_GAIN = 0.04f;
static const float MOST_CHROMA = 0.6f;

// `scratch` holds 4 * width floats.
typedef struct {
    idx width, stride;
    Array estimate;  // [4 * height, 4 * width]
    Array luma;      // a frame
    Array chroma;    // two frames
    Array means;     // [5, height, width]: of the estimate in each quarter of a cell, and of the frame's luma
    Array colour;    // [3, height, width]
} CellAveraging;

// Of one half of a row of cells, whose two lines have been added up.
INLINE void average_quarters(idx width, const float* sums, float* restrict left, float* restrict right) {
    for (idx x = 0; x < width; x++) {
        left[x] = 0.25f * (sums[CELL * x] + sums[CELL * x + 1]);
        right[x] = 0.25f * (sums[CELL * x + 2] + sums[CELL * x + 3]);
    }
}

KERNEL(average_cells, CellAveraging) {
    idx width = args->width;
    for (idx y = first; y < end; y++) {
        CellRow estimate = cell_row(args->estimate, y);
        float* quarters[QUARTERS];
        for (int quarter = 0; quarter < QUARTERS; quarter++) quarters[quarter] = plane_row(args->means, quarter, y);
        for (int top = 0; top < CELL; top += 2) {
            float* restrict sums = scratch;
            for (idx x = 0; x < CELL * width; x++) sums[x] = estimate.lines[top][x] + estimate.lines[top + 1][x];
            average_quarters(width, sums, quarters[top], quarters[top + 1]);
        }
        float* restrict luma = row_at(args->colour, y);
        for (idx x = 0; x < width; x++) {
            luma[x] = 0.25f * (quarters[0][x] + quarters[1][x] + quarters[2][x] + quarters[3][x]);
        }
        average_frame(args->luma, 0, args->stride, y, plane_row(args->means, QUARTERS, y));
        for (int plane = 0; plane < 2; plane++) {
            average_frame(args->chroma, plane, args->stride, y, plane_row(args->colour, 1 + plane, y));
        }
    }
}

// `scratch` holds 5 * width + 2 * SURROUNDINGS_REACH floats.
typedef struct {
    idx height, width;
    Array means, colour;  // as in `CellAveraging`
    Array flow;           // [2, height, width]
    Array last_colour;    // as `colour`, read anywhere
    Array features;       // [height, width, FEATURES]
    Array context;        // [3, height, width]: the cell's luma over that of its surroundings, and its past chroma
} ColourFeatures;

INLINE void warp_last_colour(const ColourFeatures* args, idx y, float* past[3]) {
    int height = (int)args->height;
    int width = (int)args->width;
    const float* u = plane_row(args->flow, 0, y);
    const float* v = plane_row(args->flow, 1, y);
    for (int left = 0; left < width; left += SAMPLE_RUN) {
        int count = (int)least_of(SAMPLE_RUN, width - left);
        float to_x[SAMPLE_RUN], to_y[SAMPLE_RUN];
        for (int at = 0; at < count; at++) {
            to_x[at] = (float)(left + at) + u[left + at];
            to_y[at] = (float)y + v[left + at];
        }
        for (int plane = 0; plane < 3; plane++) {
            sample_run(plane_row(args->last_colour, plane, 0), height, width, to_x, to_y, count, past[plane] + left);
        }
    }
}

KERNEL(write_colour_features, ColourFeatures) {
    idx width = args->width;
    for (idx y = first; y < end; y++) {
        const float *colour[3], *means[QUARTERS + 1];
        float* around[3];
        for (int plane = 0; plane < 3; plane++) {
            colour[plane] = plane_row(args->colour, plane, y);
            around[plane] = scratch + plane * width;
            average_surroundings(args->colour, plane, args->height, y, scratch + 4 * width, around[plane]);
        }
        for (int plane = 0; plane <= QUARTERS; plane++) means[plane] = plane_row(args->means, plane, y);
        float* past[3] = {scratch + 3 * width, plane_row(args->context, 1, y), plane_row(args->context, 2, y)};
        warp_last_colour(args, y, past);

        float* restrict luma_details = row_at(args->context, y);
        float* restrict features = row_at(args->features, y);
        for (idx x = 0; x < width; x++) luma_details[x] = colour[0][x] - around[0][x];
        for (idx x = 0; x < width; x++, features += FEATURES) {
            float luma_detail = LUMA_DETAIL_GAIN * luma_details[x];
            UNROLLED for (int quarter = 0; quarter < QUARTERS; quarter++) {
                features[quarter] = LUMA_DETAIL_GAIN * (means[quarter][x] - around[0][x]);
            }
            UNROLLED for (int plane = 0; plane < 2; plane++) {
                float chroma = colour[1 + plane][x];
                float chroma_detail = CHROMA_DETAIL_GAIN * (chroma - around[1 + plane][x]);
                features[4 + plane] = chroma_detail;
                features[6 + plane] = luma_detail * chroma_detail;
                features[10 + plane] = 0;
                features[14 + plane] = CHROMA_DETAIL_GAIN * (past[1 + plane][x] - chroma);
            }
            features[8] = luma_detail * luma_detail;
            features[9] = 2 * around[0][x] - 1;
            features[12] = LUMA_RESIDUAL_GAIN * (means[QUARTERS][x] - colour[0][x]);
            features[13] = LUMA_RESIDUAL_GAIN * (past[0][x] - colour[0][x]);
        }
    }
}

// `scratch` holds DECISIONS * width floats.
typedef struct {
    idx width;
    Array colour, context;  // as in `ColourFeatures`
    Array decision;         // [height, width, DECISIONS]
    Array cleaned;          // as `colour`
    Array lines;            // [4, height, width]: two slopes and two intercepts
} ColourFitting;

// `decisions` is one row as [DECISIONS, width], with the gates past their sigmoid.
INLINE void fit_plane(const ColourFitting* args, idx plane, idx y, const float* decisions, float* restrict cleaned,
                      float* restrict slopes, float* restrict intercepts) {
    idx width = args->width;
    const float* luma = row_at(args->colour, y);
    const float* chroma = plane_row(args->colour, 1 + plane, y);
    const float* luma_detail = row_at(args->context, y);
    const float* past = plane_row(args->context, 1 + plane, y);
    const float* tints = decisions + (2 + plane) * width;
    const float* gates = decisions + 4 * width;
    for (idx x = 0; x < width; x++) {
        slopes[x] = SLOPE_GAIN * decisions[plane * width + x];
        float fresh = chroma[x] + slopes[x] * luma_detail[x] + TINT_GAIN * tints[x];
        cleaned[x] = within(fresh + gates[x] * (past[x] - fresh), -MOST_CHROMA, MOST_CHROMA);
        intercepts[x] = cleaned[x] - slopes[x] * luma[x];
    }
}

KERNEL(fit_colour, ColourFitting) {
    idx width = args->width;
    for (idx y = first; y < end; y++) {
        const float* decision = row_at(args->decision, y);
        for (idx x = 0; x < width; x++) {
            UNROLLED for (int at = 0; at < DECISIONS; at++) scratch[at * width + x] = decision[x * DECISIONS + at];
        }
        float* gates = scratch + 4 * width;
        for (idx x = 0; x < width; x++) gates[x] = fast_sigmoid(gates[x]);
        memcpy(row_at(args->cleaned, y), row_at(args->colour, y), width * sizeof(float));
        for (int plane = 0; plane < 2; plane++) {
            fit_plane(args, plane, y, scratch, plane_row(args->cleaned, 1 + plane, y), plane_row(args->lines, plane, y),
                      plane_row(args->lines, 2 + plane, y));
        }
    }
}

// `scratch` holds 17 * width + 2 floats.
typedef struct {
    idx height, width;
    Array estimate;  // [4 * height, 4 * width]
    Array lines;     // as in `ColourFitting`
    Array rgb;       // [3, 4 * height, 4 * width]
} Painting;

// Row `y` of a plane of `lines`, enlarged bilinearly. `small` is room for a row of cells and one on each side.
INLINE void enlarge_lines(const Painting* args, idx plane, idx y, float* small, float* restrict large) {
    float part = ((y + CELL / 2) % CELL + 0.5f) / CELL;
    float weights[] = {1 - part, part};
    float* row = small + 1;
    mix_rows(args->lines, plane, args->height, (y + CELL / 2) / CELL - 1, weights, 2, row);
    extend(row, args->width, 1);
    const Line of_left = {0.375f, 0.125f, 0, 0};
    const Line of_right = {0, 0, 0.125f, 0.375f};
    const Line of_own = 1 - of_left - of_right;
    for (idx x = 0; x < args->width; x++) {
        LINE(large + CELL * x) = of_left * row[x - 1] + of_own * row[x] + of_right * row[x + 1];
    }
}

// `lines` is [4, length].
INLINE void paint_row(idx length, const float* luma, const float* lines, float* restrict red, float* restrict green,
                      float* restrict blue) {
    for (idx x = 0; x < length; x++) {
        float more_blue = BLUE_SPAN * (lines[x] * luma[x] + lines[2 * length + x]);
        float more_red = RED_SPAN * (lines[length + x] * luma[x] + lines[3 * length + x]);
        red[x] = luma[x] + more_red;
        green[x] = luma[x] - RED_SHARE / GREEN_SHARE * more_red - BLUE_SHARE / GREEN_SHARE * more_blue;
        blue[x] = luma[x] + more_blue;
    }
}

KERNEL(paint, Painting) {
    Array rgb = args->rgb;
    idx length = rgb.row_length;
    for (idx y = CELL * first; y < CELL * end; y++) {
        for (int plane = 0; plane < LINE_PLANES; plane++) {
            enlarge_lines(args, plane, y, scratch + LINE_PLANES * length, scratch + plane * length);
        }
        paint_row(length, row_at(args->estimate, y), scratch, plane_row(rgb, 0, y), plane_row(rgb, 1, y),
                  plane_row(rgb, 2, y));
    }
}
