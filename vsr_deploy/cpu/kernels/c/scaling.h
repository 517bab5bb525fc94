// Bicubic enlargement and antialiased bicubic reduction between a frame and its large picture, with their adjoints.
// Enlarging has two halves: `upsample_row` makes the frame `wide`, [height, scale * width], and `enlarge_row` the rest.
#pragma once

#include "cells.h"
#include "filters.h"

enum { CELL_TAPS = 6 };  // frame pixels under one line of a cell

typedef struct {
    idx height, width;  // of the frame
    int scale;          // 2 or 4
    // For each pixel of a cell's line: the frame pixel under its first tap, counted from the cell's own, and the taps.
    int first_tap[CELL];
    float enlarging[CELL][4];
    Line columns[CELL_TAPS];  // the same by frame pixel. The cell starts at the third.
    float reducing[MOST_TAPS];
    float* row;  // in scratch
} Scaling;

// `scratch` holds a large row and 2 * MARGIN floats.
static inline Scaling scaling_of(idx height, idx width, idx scale, float* scratch) {
    Scaling by = {.height = height, .width = width, .scale = (int)scale, .row = scratch + MARGIN};
    for (int part = 0; part < CELL; part++) {
        float position = (part + 0.5f) / by.scale + 0.5f;
        by.first_tap[part] = (int)position - 2;
        for (int tap = 0; tap < 4; tap++) {
            by.enlarging[part][tap] = bicubic_weight(tap, position - (int)position);
            by.columns[(int)position + tap][part] = by.enlarging[part][tap];
        }
    }
    for (int tap = 0; tap < 4 * by.scale; tap++) {
        float distance = fabsf((tap + 0.5f) / by.scale - 2);
        float inner = (1.5f * distance - 2.5f) * distance * distance + 1;
        float outer = -0.5f * (distance - 1) * (distance - 2) * (distance - 2);
        by.reducing[tap] = (distance < 1 ? inner : outer) / by.scale;
    }
    return by;
}

INLINE void upsample_row(const Scaling* by, const float* frame_row, float* restrict wide_row) {
    memcpy(by->row, frame_row, by->width * sizeof(float));
    extend(by->row, by->width, 3);
    Line columns[CELL_TAPS];
    memcpy(columns, by->columns, sizeof columns);
    const float* pixels = by->row - 2;
    idx stride = CELL / by->scale;
    idx cells = by->width / stride;
    for (idx cell = 0; cell < cells; cell++) {
        Line sum = {0};
        UNROLLED for (int tap = 0; tap < CELL_TAPS; tap++) sum += columns[tap] * pixels[cell * stride + tap];
        LINE(wide_row + CELL * cell) = sum;
    }
}

// Row `y` of the large picture.
INLINE void enlarge_row(const Scaling* by, Array wide, idx y, float* restrict row) {
    idx part = y % by->scale;
    mix_rows(wide, 0, by->height, y / by->scale + by->first_tap[part], by->enlarging[part], 4, row);
}

// `scale` is a constant, so that the loops over taps unroll.
INLINE void reduce_row_by(int scale, const Scaling* by, Array picture, idx y, float* restrict row) {
    idx reach = 3 * scale / 2;
    mix_rows(picture, 0, scale * by->height, scale * y - reach, by->reducing, 4 * scale, by->row);
    extend(by->row, scale * by->width, reach);
    mix_columns(by->row - reach, by->width, scale, by->reducing, 4 * scale, row);
}

// Row `y` of the reduced picture.
INLINE void reduce_row(const Scaling* by, Array picture, idx y, float* restrict row) {
    if (by->scale == 4) {
        reduce_row_by(4, by, picture, y, row);
    } else {
        reduce_row_by(2, by, picture, y, row);
    }
}

// Adds to `frame`. `wide` is overwritten.
static inline void enlarge_adjoint(const Scaling* by, Array picture, Array wide, Array frame) {
    memset(wide.data, 0, by->height * wide.row_length * sizeof(float));
    for (idx y = 0; y < by->height * by->scale; y++) {
        idx part = y % by->scale;
        spread_rows(row_at(picture, y), wide, by->height, y / by->scale + by->first_tap[part], by->enlarging[part], 4);
    }
    idx stride = CELL / by->scale;
    for (idx y = 0; y < by->height; y++) {
        const float* wide_row = row_at(wide, y);
        memset(by->row - 3, 0, (by->width + 6) * sizeof(float));
        for (int tap = 0; tap < CELL_TAPS; tap++) {
            for (idx cell = 0; cell < wide.row_length / CELL; cell++) {
                Line parts = by->columns[tap] * LINE(wide_row + CELL * cell);
                by->row[cell * stride + tap - 2] += parts[0] + parts[1] + parts[2] + parts[3];
            }
        }
        fold_ends(by->row, by->width, 3);
        float* frame_row = row_at(frame, y);
        for (idx x = 0; x < by->width; x++) frame_row[x] += by->row[x];
    }
}

// Takes away from `picture`.
static inline void reduce_adjoint(const Scaling* by, Array frame, Array picture) {
    idx reach = 3 * by->scale / 2;
    int taps = 4 * by->scale;
    for (idx y = 0; y < by->height; y++) {
        const float* frame_row = row_at(frame, y);
        memset(by->row - reach, 0, (picture.row_length + 2 * reach) * sizeof(float));
        for (int tap = 0; tap < taps; tap++) {
            for (idx x = 0; x < by->width; x++) by->row[x * by->scale + tap - reach] -= by->reducing[tap] * frame_row[x];
        }
        fold_ends(by->row, picture.row_length, reach);
        spread_rows(by->row, picture, by->height * by->scale, y * by->scale - reach, by->reducing, taps);
    }
}
