// The passes of pyramidal Lucas-Kanade. models/layers/optical_flow.py defines the method, and flow.py strings them up.
// `scratch` holds a row and 2 * MARGIN floats, twice.
#include "filters.h"

// build.py defines the FLOW_ macros, from graph/fused/flow.py.
enum { REACH = FLOW_WINDOW_REACH, TAPS = 2 * REACH + 1 };  // of the window, which has zeros outside the plane
static const float GAUSSIAN[TAPS] = {FLOW_WINDOW};
static const float RIDGE = FLOW_RIDGE;

INLINE float* scratch_row(float* scratch, int index, idx width) {
    return scratch + index * (width + 2 * MARGIN) + MARGIN;
}

// `row` is in scratch.
INLINE void window_across(float* row, idx width, float* restrict result) {
    memset(row - REACH, 0, REACH * sizeof(float));
    memset(row + width, 0, REACH * sizeof(float));
    mix_columns(row - REACH, width, 1, GAUSSIAN, TAPS, result);
}

static void window_down(Array array, idx plane, idx height, idx y, float* restrict result) {
    float weights[TAPS];
    for (int tap = 0; tap < TAPS; tap++) {
        int is_inside = y + tap >= REACH && y + tap - REACH < height;
        weights[tap] = is_inside ? GAUSSIAN[tap] : 0;
    }
    mix_rows(array, plane, height, y - REACH, weights, TAPS, result);
}

typedef struct {
    idx height, width;
    Array frame, other;  // each [height, width]
    Array pair;          // [2, height, width]: both, smoothed
} Smoothing;

KERNEL(smooth_pair, Smoothing) {
    static const float gentle[3] = {FLOW_SMOOTHING};
    float* row = scratch_row(scratch, 0, args->width);
    for (int plane = 0; plane < 2; plane++) {
        for (idx y = first; y < end; y++) {
            mix_rows(plane == 0 ? args->frame : args->other, 0, args->height, y - 1, gentle, 3, row);
            extend(row, args->width, 1);
            mix_columns(row - 1, args->width, 1, gentle, 3, plane_row(args->pair, plane, y));
        }
    }
}

typedef struct {
    idx height, width;
    idx is_flow;  // so its values are halved too
    Array fine;   // [2, height, width]
    Array coarse;  // [2, (height + 1) / 2, (width + 1) / 2]
} Halving;

KERNEL(halve_planes, Halving) {
    static const float binomial[4] = {FLOW_HALVING};
    const float half_binomial[4] = {binomial[0] / 2, binomial[1] / 2, binomial[2] / 2, binomial[3] / 2};
    float* row = scratch_row(scratch, 0, args->width);
    for (int plane = 0; plane < 2; plane++) {
        for (idx y = first; y < end; y++) {
            mix_rows(args->fine, plane, args->height, 2 * y - 1, args->is_flow ? half_binomial : binomial, 4, row);
            extend(row, args->width, 2);
            mix_columns(row - 1, args->coarse.row_length, 2, binomial, 4, plane_row(args->coarse, plane, y));
        }
    }
}

typedef struct {
    Array flow;  // [2, height, width]
} Clearing;

KERNEL(clear_flow, Clearing) {
    for (int plane = 0; plane < 2; plane++) {
        for (idx y = first; y < end; y++) {
            memset(plane_row(args->flow, plane, y), 0, args->flow.row_length * sizeof(float));
        }
    }
}

// A flow, bilinearly on the next finer level.
typedef struct {
    idx height, width, coarse_height, coarse_width;
    Array coarse;  // [2, coarse_height, coarse_width]
    Array fine;    // [2, height, width]
} Doubling;

static void stretch_columns(const float* row, idx coarse_width, idx width, float* restrict result) {
    float step = (float)coarse_width / width;
    for (int x = 0; x < width; x++) {
        float at = inside((x + 0.5f) * step - 0.5f, coarse_width);
        int left = (int)at;
        result[x] = row[left] + (at - left) * (row[left + 1] - row[left]);
    }
}

KERNEL(double_flow, Doubling) {
    float* row = scratch_row(scratch, 0, args->width);
    float step = (float)args->coarse_height / args->height;
    for (int plane = 0; plane < 2; plane++) {
        for (idx y = first; y < end; y++) {
            float top = inside((y + 0.5f) * step - 0.5f, args->coarse_height);
            float below = top - (int)top;
            float weights[] = {2 - 2 * below, 2 * below};
            mix_rows(args->coarse, plane, args->coarse_height, (int)top, weights, 2, row);
            extend(row, args->coarse_width, 1);
            if (args->width == 2 * args->coarse_width) {
                double_columns(row, args->coarse_width, plane_row(args->fine, plane, y));
            } else {
                stretch_columns(row, args->coarse_width, args->width, plane_row(args->fine, plane, y));
            }
        }
    }
}

typedef struct {
    idx height, width;
    Array pair;      // [2, height, width]
    Array gradient;  // [2, height, width]: of the frame, along x and y
    Array moments;   // [3, height, width]: the gradient's xx, xy and yy, windowed across
} Gradients;

INLINE void multiply_rows(const float* one, const float* other, float addend, idx width, float* restrict product) {
    for (idx x = 0; x < width; x++) product[x] = one[x] * other[x] + addend;
}

KERNEL(find_gradients, Gradients) {
    static const float slope[3] = {FLOW_DERIVATIVE};
    idx width = args->width;
    float* row = scratch_row(scratch, 0, width);
    for (idx y = first; y < end; y++) {
        float* dx = plane_row(args->gradient, 0, y);
        float* dy = plane_row(args->gradient, 1, y);
        memcpy(row, row_at(args->pair, y), width * sizeof(float));
        extend(row, width, 1);
        mix_columns(row - 1, width, 1, slope, 3, dx);
        mix_rows(args->pair, 0, args->height, y - 1, slope, 3, dy);
        const float* factors[3][2] = {{dx, dx}, {dx, dy}, {dy, dy}};
        const float ridges[3] = {RIDGE, 0, RIDGE};
        for (int moment = 0; moment < 3; moment++) {
            multiply_rows(factors[moment][0], factors[moment][1], ridges[moment], width, row);
            window_across(row, width, plane_row(args->moments, moment, y));
        }
    }
}

typedef struct {
    idx height, width;
    Array moments;  // [3, height, width], from `find_gradients`
    Array inverse;  // [3, height, width]: xx, xy and yy of the inverse of each window's matrix
} Inversion;

INLINE void invert_row(idx width, float* restrict xx, float* restrict xy, float* restrict yy) {
    for (idx x = 0; x < width; x++) {
        float scale = 1 / (xx[x] * yy[x] - xy[x] * xy[x]);
        float inverse_yy = scale * xx[x];
        xx[x] = scale * yy[x];
        xy[x] = -scale * xy[x];
        yy[x] = inverse_yy;
    }
}

KERNEL(invert_moments, Inversion) {
    for (idx y = first; y < end; y++) {
        float* rows[3];
        for (int moment = 0; moment < 3; moment++) {
            rows[moment] = plane_row(args->inverse, moment, y);
            window_down(args->moments, moment, args->height, y, rows[moment]);
        }
        invert_row(args->width, rows[0], rows[1], rows[2]);
    }
}

typedef struct {
    idx height, width;
    Array pair;      // [2, height, width], read anywhere
    Array gradient;  // [2, height, width]
    Array flow;      // [2, height, width]: the estimate so far
    Array pulls;     // [2, height, width]: the right side of each pixel's equations, windowed across
} Pulls;

// What the frame has over the warped other one, along a row. What has left the frame says nothing.
static void mismatch_row(const Pulls* args, idx y, float* restrict mismatch) {
    int height = (int)args->height;
    int width = (int)args->width;
    const float* frame = row_at(args->pair, y);
    const float* u = plane_row(args->flow, 0, y);
    const float* v = plane_row(args->flow, 1, y);
    for (int left = 0; left < width; left += SAMPLE_RUN) {
        int count = (int)least_of(SAMPLE_RUN, width - left);
        float to_x[SAMPLE_RUN], to_y[SAMPLE_RUN], warped[SAMPLE_RUN];
        for (int at = 0; at < count; at++) {
            to_x[at] = (float)(left + at) + u[left + at];
            to_y[at] = (float)y + v[left + at];
        }
        sample_run(plane_row(args->pair, 1, 0), height, width, to_x, to_y, count, warped);
        for (int at = 0; at < count; at++) {
            int stays_across = (to_x[at] > -0.5f) & (to_x[at] < width - 0.5f);
            int stays_down = (to_y[at] > -0.5f) & (to_y[at] < height - 0.5f);
            mismatch[left + at] = (float)(stays_across & stays_down) * (frame[left + at] - warped[at]);
        }
    }
}

// `pull_y` comes in as the mismatch.
INLINE void pull_row(idx width, const float* dx, const float* dy, const float* u, const float* v,
                     float* restrict pull_x, float* restrict pull_y) {
    for (idx x = 0; x < width; x++) {
        float change = dx[x] * u[x] + dy[x] * v[x] + pull_y[x];
        pull_x[x] = dx[x] * change + RIDGE * u[x];
        pull_y[x] = dy[x] * change + RIDGE * v[x];
    }
}

KERNEL(find_pulls, Pulls) {
    idx width = args->width;
    float* pull_x = scratch_row(scratch, 0, width);
    float* pull_y = scratch_row(scratch, 1, width);
    for (idx y = first; y < end; y++) {
        const float* dx = plane_row(args->gradient, 0, y);
        const float* dy = plane_row(args->gradient, 1, y);
        mismatch_row(args, y, pull_y);
        pull_row(width, dx, dy, plane_row(args->flow, 0, y), plane_row(args->flow, 1, y), pull_x, pull_y);
        window_across(pull_x, width, plane_row(args->pulls, 0, y));
        window_across(pull_y, width, plane_row(args->pulls, 1, y));
    }
}

typedef struct {
    idx height, width;
    Array pulls;    // [2, height, width], from `find_pulls`
    Array inverse;  // [3, height, width], from `invert_moments`
    Array flow;     // [2, height, width]
} Solution;

// `u` and `v` come in as the windowed pulls.
INLINE void solve_row(idx width, const float* xx, const float* xy, const float* yy, float* restrict u,
                      float* restrict v) {
    for (idx x = 0; x < width; x++) {
        float along_x = xx[x] * u[x] + xy[x] * v[x];
        v[x] = xy[x] * u[x] + yy[x] * v[x];
        u[x] = along_x;
    }
}

KERNEL(solve_flow, Solution) {
    Array inverse = args->inverse;
    for (idx y = first; y < end; y++) {
        float* u = plane_row(args->flow, 0, y);
        float* v = plane_row(args->flow, 1, y);
        window_down(args->pulls, 0, args->height, y, u);
        window_down(args->pulls, 1, args->height, y, v);
        solve_row(args->width, plane_row(inverse, 0, y), plane_row(inverse, 1, y), plane_row(inverse, 2, y), u, v);
    }
}
