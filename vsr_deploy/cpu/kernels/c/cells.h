// A large picture seen as cells of 4x4 pixels, as in models/layers/cells.py. `height` and `width` count cells, so such
// a picture is [4 * height, 4 * width]. One line of a cell is one vector.
#pragma once

#include "arrays.h"

enum { CELL = 4, PLANES = CELL * CELL };
#define CARRIED_GAIN 6.f
#define BACK_PROJECTION_GAIN 8.f
#define UNCERTAINTY_GAIN 128.f

typedef float Line __attribute__((vector_size(4 * CELL), aligned(4), may_alias));

#define LINE(pointer) (*(Line*)(pointer))

// The four rows of a picture that make up one row of cells.
typedef struct {
    float* lines[CELL];
} CellRow;

INLINE CellRow cell_row(Array picture, idx y) {
    CellRow row;
    UNROLLED for (int line = 0; line < CELL; line++) row.lines[line] = row_at(picture, CELL * y + line);
    return row;
}

#define CELL_LINE(row, x, line) LINE((row).lines[line] + CELL * (x))

// Asks for a part of the four rows that start at `first_pixel`. Four cells side by side ask for all of it between them.
// The CPU doesn't foresee these reads, as a kernel walks more rows at once than it can follow.
INLINE void prefetch_cell(const float* first_pixel, idx row_length, idx x) {
    __builtin_prefetch(first_pixel + (x & (CELL - 1)) * row_length);
}

// The bicubic weight (a = -0.75) of tap 0 to 3, for a position that lies `part` past tap 1.
INLINE float bicubic_weight(int tap, float part) {
    float distance = tap < 2 ? part + (1 - tap) : (tap - 1) - part;
    if (tap == 1 || tap == 2) return (1.25f * distance - 2.25f) * distance * distance + 1;
    return ((-0.75f * distance + 3.75f) * distance - 6) * distance + 3;
}

// Nearly a sine: how far the frame's samples lie from the last one's.
INLINE float phase(float flow) {
    float part = flow - floorf(flow + 0.5f);
    return 2.4f * part * (1 - 2 * fabsf(part));
}

// From -1 for a cell with no back-projection residual towards 1 for a large one.
INLINE float uncertainty(float mean_residual) {
    float size = UNCERTAINTY_GAIN * mean_residual;
    return (size - 1) / (size + 1);
}
