// The fixed arithmetic before the luma network of `restore`. models/layers/luma_chroma.py and
// models/architectures/restore.py define it, and restore.py here strings these passes up.
// `height` and `width` count cells, and a frame is [stride * height, stride * width].
#include "cells.h"
#include "luma_chroma.h"
#include "surroundings.h"

static const float DETAIL_GAIN = 8;
static const float CHROMA_GAIN = 4;
static const float ERROR_FLOOR = (1 / 255.f) * (1 / 255.f);
static const float DISTRUST = 3;

typedef struct {
    Array rgb;     // [3, rows, columns]
    Array luma;    // [rows, columns]
    Array chroma;  // [2, rows, columns]
} Splitting;

INLINE void split_row(idx length, const float* red, const float* green, const float* blue, float* restrict luma,
                      float* restrict blueness, float* restrict redness) {
    for (idx x = 0; x < length; x++) {
        luma[x] = RED_SHARE * red[x] + GREEN_SHARE * green[x] + BLUE_SHARE * blue[x];
        blueness[x] = (blue[x] - luma[x]) * (1 / BLUE_SPAN);
        redness[x] = (red[x] - luma[x]) * (1 / RED_SPAN);
    }
}

KERNEL(split_colour, Splitting) {
    Array rgb = args->rgb;
    for (idx y = first; y < end; y++) {
        split_row(rgb.row_length, plane_row(rgb, 0, y), plane_row(rgb, 1, y), plane_row(rgb, 2, y),
                  row_at(args->luma, y), plane_row(args->chroma, 0, y), plane_row(args->chroma, 1, y));
    }
}

// How well standing still and the flow each explain the frame.
typedef struct {
    idx height, width, stride;
    Array luma;         // a frame
    Array last_luma;    // a frame, read anywhere
    Array flow;         // [2, height, width], in cells
    Array differences;  // two frames: from the last one as it stands, and from the last one moved
    Array moments;      // [4, height, width]: for each of those, a cell's mean and then its mean square
} MotionErrors;

// `stride` is a constant in each of the functions that take it.
INLINE void find_differences(int stride, const MotionErrors* args, idx row) {
    int columns = stride * (int)args->width;
    const float* luma = row_at(args->luma, row);
    const float* last_luma = row_at(args->last_luma, row);
    const float* u = plane_row(args->flow, 0, row / stride);
    const float* v = plane_row(args->flow, 1, row / stride);
    float* restrict if_still = plane_row(args->differences, 0, row);
    float* restrict if_moved = plane_row(args->differences, 1, row);
    for (int x = 0; x < columns; x++) if_still[x] = luma[x] - last_luma[x];
    for (int left = 0; left < columns; left += SAMPLE_RUN) {
        int count = (int)least_of(SAMPLE_RUN, columns - left);
        float to_x[SAMPLE_RUN], to_y[SAMPLE_RUN], warped[SAMPLE_RUN];
        for (int cell = 0; cell < count / stride; cell++) {
            UNROLLED for (int part = 0; part < stride; part++) {
                to_x[stride * cell + part] = (float)(left + stride * cell + part) + stride * u[left / stride + cell];
                to_y[stride * cell + part] = (float)row + stride * v[left / stride + cell];
            }
        }
        sample_run(args->last_luma.data, stride * (int)args->height, columns, to_x, to_y, count, warped);
        for (int at = 0; at < count; at++) if_moved[left + at] = luma[left + at] - warped[at];
    }
}

// Where each of a cell's frame pixels lies, for the first cell of row `y`.
INLINE void find_parts(int stride, Array frames, idx plane, idx y, const float* parts[4]) {
    UNROLLED for (int part = 0; part < stride * stride; part++) {
        parts[part] = plane_row(frames, plane, stride * y + part / 2) + part % 2;
    }
}

INLINE void find_moments(int stride, const float* parts[4], idx width, float* restrict means,
                         float* restrict mean_squares) {
    for (idx x = 0; x < width; x++) {
        float sum = 0;
        float sum_of_squares = 0;
        UNROLLED for (int part = 0; part < stride * stride; part++) {
            sum += parts[part][stride * x];
            sum_of_squares += parts[part][stride * x] * parts[part][stride * x];
        }
        means[x] = sum / (stride * stride);
        mean_squares[x] = sum_of_squares / (stride * stride);
    }
}

INLINE void find_errors(int stride, const MotionErrors* args, idx y) {
    for (int line = 0; line < stride; line++) find_differences(stride, args, stride * y + line);
    for (int plane = 0; plane < 2; plane++) {
        const float* parts[4];
        find_parts(stride, args->differences, plane, y, parts);
        find_moments(stride, parts, args->width, plane_row(args->moments, 2 * plane, y),
                     plane_row(args->moments, 2 * plane + 1, y));
    }
}

KERNEL(find_motion_errors, MotionErrors) {
    for (idx y = first; y < end; y++) {
        if (args->stride == 1) {
            find_errors(1, args, y);
        } else {
            find_errors(2, args, y);
        }
    }
}

typedef struct {
    idx stride;
    Array luma;   // a frame
    Array means;  // [height, width]
} LumaAveraging;

KERNEL(average_luma, LumaAveraging) {
    for (idx y = first; y < end; y++) average_frame(args->luma, 0, args->stride, y, row_at(args->means, y));
}

// `scratch` holds 5 * width + 4 floats.
typedef struct {
    idx height, width, stride;
    Array luma;                        // a frame
    Array chroma;                      // two frames
    Array flow, differences, moments;  // as in `MotionErrors`
    Array means;                       // as in `LumaAveraging`
    Array trusted_flow;                // [2, height, width]
    Array context;                     // [2 * stride * stride + 6, height, width]
} MotionContext;

// How much of the flow is kept, along a row. It is left in the first `width` floats of `scratch`.
INLINE void find_trust(int stride, const MotionContext* args, idx y, float* scratch) {
    idx width = args->width;
    int reach = stride == 1 ? 2 : 1;
    for (int plane = 0; plane < 4; plane++) {
        box_mean(reach, args->moments, plane, args->height, y, scratch + 4 * width, scratch + plane * width);
    }
    float* restrict trust = scratch;  // it replaces the first mean
    const float* still_square = scratch + width;
    const float* moved_mean = scratch + 2 * width;
    const float* moved_square = scratch + 3 * width;
    for (idx x = 0; x < width; x++) {
        float still_error = still_square[x] - trust[x] * trust[x] + ERROR_FLOOR;
        float moved_error = moved_square[x] - moved_mean[x] * moved_mean[x] + ERROR_FLOOR;
        trust[x] = within(1 + DISTRUST * (still_error / moved_error - 1), 0, 1);
    }
}

// `sizes` is room for a row and SURROUNDINGS_REACH floats on each side.
INLINE void write_context(int stride, const MotionContext* args, idx y, const float* trust, float* restrict sizes) {
    idx width = args->width;
    int parts = stride * stride;
    const float *luma[4], *if_still[4], *if_moved[4];
    find_parts(stride, args->luma, 0, y, luma);
    find_parts(stride, args->differences, 0, y, if_still);
    find_parts(stride, args->differences, 1, y, if_moved);
    float* restrict around = plane_row(args->context, 2 * parts + 5, y);
    average_surroundings(args->means, 0, args->height, y, sizes, around);
    memset(sizes, 0, width * sizeof(float));
    for (int part = 0; part < parts; part++) {
        float* restrict details = plane_row(args->context, part, y);
        float* restrict residuals = plane_row(args->context, parts + part, y);
        for (idx x = 0; x < width; x++) details[x] = DETAIL_GAIN * (luma[part][stride * x] - around[x]);
        for (idx x = 0; x < width; x++) {
            float still = if_still[part][stride * x];
            float residual = still + trust[x] * (if_moved[part][stride * x] - still);
            residuals[x] = BACK_PROJECTION_GAIN * residual;
            sizes[x] += fabsf(residual);
        }
    }
    for (idx x = 0; x < width; x++) around[x] = 2 * around[x] - 1;
    float* restrict uncertainties = plane_row(args->context, 2 * parts + 2, y);
    for (idx x = 0; x < width; x++) uncertainties[x] = uncertainty(sizes[x] / parts);
    for (int plane = 0; plane < 2; plane++) {
        const float* flow = plane_row(args->flow, plane, y);
        float* restrict trusted = plane_row(args->trusted_flow, plane, y);
        float* restrict phases = plane_row(args->context, 2 * parts + plane, y);
        float* restrict colours = plane_row(args->context, 2 * parts + 3 + plane, y);
        for (idx x = 0; x < width; x++) trusted[x] = trust[x] * flow[x];
        for (idx x = 0; x < width; x++) phases[x] = phase(trusted[x]);
        average_frame(args->chroma, plane, stride, y, colours);
        for (idx x = 0; x < width; x++) colours[x] *= CHROMA_GAIN;
    }
}

KERNEL(write_motion_context, MotionContext) {
    for (idx y = first; y < end; y++) {
        if (args->stride == 1) {
            find_trust(1, args, y, scratch);
            write_context(1, args, y, scratch, scratch + args->width);
        } else {
            find_trust(2, args, y, scratch);
            write_context(2, args, y, scratch, scratch + args->width);
        }
    }
}
