// From the network's outputs to large pictures, and back to the input of the next network.
// models/layers/cells.py defines `blend`, `repaint`, `remember` and `pair`. A picture is [4 * height, 4 * width].
// In an adjoint, which is for training, an array named `..._gradient` is shaped as the array that it belongs to.
#include "cells.h"

static const float RESIDUAL_GAIN = 0.25f;
static const float CONTRAST_GAIN = 25;
static const float DARKEST = -0.1f;
static const float BRIGHTEST = 1.1f;
enum { RUN = 64 };  // cells at a time. Their channels are laid out as rows of pixels, so that each loop is long.

// One line of each of `count` cells, from channels that are `step` floats apart.
INLINE void gather_lines(const float* channels, idx step, idx count, float* restrict row) {
    _Pragma("GCC unroll 4") for (idx cell = 0; cell < count; cell++) {
        LINE(row + CELL * cell) = LINE(channels + cell * step);
        __builtin_prefetch(channels + (cell + RUN) * step);  // the next run's
    }
}

INLINE void scatter_lines(const float* row, idx step, idx count, float* restrict channels) {
    for (idx cell = 0; cell < count; cell++) LINE(channels + cell * step) = LINE(row + CELL * cell);
}

INLINE float lesser(float one, float other) { return one < other ? one : other; }
INLINE float greater(float one, float other) { return one > other ? one : other; }

// The gain of each pixel's residual in a run. If it `fades`, it falls with the cell's contrast.
static void residual_gains(const CellRow* base, idx x, idx count, idx fades, float* restrict gains) {
    if (!fades) {
        for (idx at = 0; at < CELL * count; at++) gains[at] = RESIDUAL_GAIN;
        return;
    }
    float least[CELL * RUN], most[CELL * RUN], by_cell[RUN];
    const float* lines[CELL];
    UNROLLED for (int line = 0; line < CELL; line++) lines[line] = base->lines[line] + CELL * x;
    for (idx at = 0; at < CELL * count; at++) {
        least[at] = lesser(lesser(lines[0][at], lines[1][at]), lesser(lines[2][at], lines[3][at]));
        most[at] = greater(greater(lines[0][at], lines[1][at]), greater(lines[2][at], lines[3][at]));
    }
    for (idx cell = 0; cell < count; cell++) {
        const float* low = least + CELL * cell;
        const float* high = most + CELL * cell;
        float darkest = lesser(lesser(low[0], low[1]), lesser(low[2], low[3]));
        float brightest = greater(greater(high[0], high[1]), greater(high[2], high[3]));
        by_cell[cell] = RESIDUAL_GAIN * within(CONTRAST_GAIN * (brightest - darkest), 0, 1);
    }
    for (idx cell = 0; cell < count; cell++) LINE(gains + CELL * cell) = (Line){1, 1, 1, 1} * by_cell[cell];
}

typedef struct {
    idx width;
    idx fades;          // 1 for `blend`, 0 for `repaint`
    Array base, other;  // pictures
    Array decision;     // [height, width, 32]: a cell's residuals, then its gates
    Array result;       // a picture
} Blending;

KERNEL(blend, Blending) {
    float gains[CELL * RUN], residuals[CELL * RUN], gates[CELL * RUN];
    for (idx y = first; y < end; y++) {
        CellRow bases = cell_row(args->base, y);
        CellRow others = cell_row(args->other, y);
        CellRow results = cell_row(args->result, y);
        for (idx x = 0; x < args->width; x += RUN) {
            idx count = least_of(RUN, args->width - x);
            const float* decision = row_at(args->decision, y) + x * 2 * PLANES;
            residual_gains(&bases, x, count, args->fades, gains);
            for (int line = 0; line < CELL; line++) {
                const float* base = bases.lines[line] + CELL * x;
                const float* other = others.lines[line] + CELL * x;
                float* restrict result = results.lines[line] + CELL * x;
                gather_lines(decision + CELL * line, 2 * PLANES, count, residuals);
                gather_lines(decision + PLANES + CELL * line, 2 * PLANES, count, gates);
                for (idx at = 0; at < CELL * count; at++) {
                    float change = gains[at] * residuals[at] + fast_sigmoid(gates[at]) * (other[at] - base[at]);
                    result[at] = within(base[at] + change, DARKEST, BRIGHTEST);
                }
            }
        }
    }
}

typedef struct {
    idx width, fades;
    Array base, other, decision, result_gradient;
    Array base_gradient, other_gradient, decision_gradient;  // the results
} BlendAdjoint;

// `residuals` and `gates` are replaced by their gradients.
INLINE void blend_line_adjoint(idx length, const float* base, const float* other, const float* gains,
                               const float* result_gradient, float* restrict residuals, float* restrict gates,
                               float* restrict base_gradient, float* restrict other_gradient) {
    for (idx at = 0; at < length; at++) {
        float gate = fast_sigmoid(gates[at]);
        float gap = other[at] - base[at];
        float result = base[at] + gains[at] * residuals[at] + gate * gap;
        float gradient = result_gradient[at] * (float)((result >= DARKEST) & (result <= BRIGHTEST));
        residuals[at] = gradient * gains[at];
        gates[at] = gradient * gap * gate * (1 - gate);
        base_gradient[at] = gradient * (1 - gate);
        other_gradient[at] = gradient * gate;
    }
}

KERNEL(blend_adjoint, BlendAdjoint) {
    float gains[CELL * RUN], residuals[CELL * RUN], gates[CELL * RUN];
    for (idx y = first; y < end; y++) {
        CellRow bases = cell_row(args->base, y);
        for (idx x = 0; x < args->width; x += RUN) {
            idx count = least_of(RUN, args->width - x);
            residual_gains(&bases, x, count, args->fades, gains);
            for (int line = 0; line < CELL; line++) {
                idx row = CELL * y + line;
                idx left = CELL * x;
                const float* decision = row_at(args->decision, y) + x * 2 * PLANES + CELL * line;
                float* decision_gradient = row_at(args->decision_gradient, y) + x * 2 * PLANES + CELL * line;
                gather_lines(decision, 2 * PLANES, count, residuals);
                gather_lines(decision + PLANES, 2 * PLANES, count, gates);
                blend_line_adjoint(CELL * count, bases.lines[line] + left, row_at(args->other, row) + left, gains,
                                   row_at(args->result_gradient, row) + left, residuals, gates,
                                   row_at(args->base_gradient, row) + left, row_at(args->other_gradient, row) + left);
                scatter_lines(residuals, 2 * PLANES, count, decision_gradient);
                scatter_lines(gates, 2 * PLANES, count, decision_gradient + PLANES);
            }
        }
    }
}

typedef struct {
    idx width;
    Array memory;  // [height, width, 16]
    Array hidden;  // a picture
} Remembering;

KERNEL(remember, Remembering) {
    float memory[CELL * RUN];
    for (idx y = first; y < end; y++) {
        for (idx x = 0; x < args->width; x += RUN) {
            idx count = least_of(RUN, args->width - x);
            for (int line = 0; line < CELL; line++) {
                float* hidden = row_at(args->hidden, CELL * y + line) + CELL * x;
                gather_lines(row_at(args->memory, y) + x * PLANES + CELL * line, PLANES, count, memory);
                for (idx at = 0; at < CELL * count; at++) hidden[at] = fast_tanh(memory[at]);
            }
        }
    }
}

typedef struct {
    idx width;
    Array hidden, hidden_gradient;
    Array memory_gradient;  // the result
} RememberAdjoint;

KERNEL(remember_adjoint, RememberAdjoint) {
    for (idx y = first; y < end; y++) {
        CellRow hidden = cell_row(args->hidden, y);
        CellRow gradient = cell_row(args->hidden_gradient, y);
        float* result = row_at(args->memory_gradient, y);
        for (idx x = 0; x < args->width; x++) {
            UNROLLED for (int line = 0; line < CELL; line++) {
                Line value = CELL_LINE(hidden, x, line);
                LINE(result + x * PLANES + CELL * line) = CELL_LINE(gradient, x, line) * (1 - value * value);
            }
        }
    }
}

// Both directions' estimates and hidden states, as the input of the network that merges them.
typedef struct {
    idx width;
    Array up;            // a picture
    Array states[2][2];  // pictures: the estimate and the hidden state, ahead and then back
    Array features;      // [height, width, 64]
} Pairing;

KERNEL(pair, Pairing) {
    for (idx y = first; y < end; y++) {
        CellRow up = cell_row(args->up, y);
        for (int direction = 0; direction < 2; direction++) {
            CellRow estimate = cell_row(args->states[direction][0], y);
            CellRow hidden = cell_row(args->states[direction][1], y);
            float* features = row_at(args->features, y) + direction * 2 * PLANES;
            for (idx x = 0; x < args->width; x++, features += 4 * PLANES) {
                UNROLLED for (int line = 0; line < CELL; line++) {
                    Line change = CELL_LINE(estimate, x, line) - CELL_LINE(up, x, line);
                    LINE(features + CELL * line) = CARRIED_GAIN * change;
                    LINE(features + PLANES + CELL * line) = CELL_LINE(hidden, x, line);
                }
            }
        }
    }
}

typedef struct {
    idx width;
    Array features_gradient;
    Array state_gradients[2][2];  // the results
} PairAdjoint;

KERNEL(pair_adjoint, PairAdjoint) {
    for (idx y = first; y < end; y++) {
        for (int direction = 0; direction < 2; direction++) {
            CellRow estimate = cell_row(args->state_gradients[direction][0], y);
            CellRow hidden = cell_row(args->state_gradients[direction][1], y);
            const float* features = row_at(args->features_gradient, y) + direction * 2 * PLANES;
            for (idx x = 0; x < args->width; x++, features += 4 * PLANES) {
                UNROLLED for (int line = 0; line < CELL; line++) {
                    CELL_LINE(estimate, x, line) = CARRIED_GAIN * LINE(features + CELL * line);
                    CELL_LINE(hidden, x, line) = LINE(features + PLANES + CELL * line);
                }
            }
        }
    }
}
