// Bicubic samples of a picture along a flow, a run of pixels at a time. Positions are held inside the picture.
#pragma once

#include "cells.h"

enum {
    RUN = 64,   // pixels whose positions are worked out together, in loops that vectorise
    GROUP = 8,  // neighbours that share their loads, where the flow is smooth
    MOST_CHANNELS = 3,
};

typedef float Group __attribute__((vector_size(4 * GROUP), aligned(4), may_alias));
#define GROUP_AT(pointer) (*(Group*)(pointer))

typedef struct {
    const float* data;  // [channels, height, width], whole
    idx channels, height, width;
} Picture;

typedef struct {
    int top[RUN], left[RUN];  // of the 4x4 taps
    float down[4][RUN], across[4][RUN];
} Taps;

INLINE void find_taps(Picture picture, idx y, idx x, int count, const float* u, const float* v, float scale,
                      Taps* restrict taps) {
    for (int at = 0; at < count; at++) {
        float at_x = inside((float)((int)x + at) + scale * u[at], picture.width);
        float at_y = inside((float)y + scale * v[at], picture.height);
        taps->left[at] = (int)at_x - 1;
        taps->top[at] = (int)at_y - 1;
        UNROLLED for (int tap = 0; tap < 4; tap++) {
            taps->across[tap][at] = bicubic_weight(tap, at_x - (int)at_x);
            taps->down[tap][at] = bicubic_weight(tap, at_y - (int)at_y);
        }
    }
}

INLINE void sample_pixel(Picture picture, const Taps* taps, int at, float samples[][RUN]) {
    idx height = picture.height;
    idx width = picture.width;
    int top = taps->top[at];
    int left = taps->left[at];
    int is_inside = (top | left) >= 0 && top + 4 <= height && left + 4 <= width;
    Line across = {taps->across[0][at], taps->across[1][at], taps->across[2][at], taps->across[3][at]};
    for (idx channel = 0; channel < picture.channels; channel++) {
        const float* plane = picture.data + channel * height * width;
        Line columns = {0};
        UNROLLED for (int tap = 0; tap < 4; tap++) {
            Line line;
            if (is_inside) {
                line = LINE(plane + (top + tap) * width + left);
            } else {
                const float* row = plane + clamped(top + tap, height) * width;
                UNROLLED for (int part = 0; part < 4; part++) line[part] = row[clamped(left + part, width)];
            }
            columns += taps->down[tap][at] * line;
        }
        columns *= across;
        samples[channel][at] = (columns[0] + columns[2]) + (columns[1] + columns[3]);
    }
}

// Four weights as five. Where `is_later` is 1, they start one place on.
INLINE void spread_weights(const float weights[4][RUN], int at, const float* is_later, Group* wide) {
    Group carried = {0};
    UNROLLED for (int tap = 0; tap < 4; tap++) {
        Group weight = GROUP_AT(weights[tap] + at);
        Group moved = weight * GROUP_AT(is_later);
        wide[tap] = (weight - moved) + carried;
        carried = moved;
    }
    wide[4] = carried;
}

// Samples a group from one window of 5x5 taps that slides along the row. Gives 0 if no such window holds all its taps.
INLINE int sample_group(Picture picture, const Taps* taps, int at, float samples[][RUN]) {
    int last = GROUP - 1;
    int top = (int)least_of(taps->top[at], taps->top[at + last]);
    int left = (int)least_of(taps->left[at], taps->left[at + last] - last);
    if ((top | left) < 0 || top + 5 > picture.height || left + last + 5 > picture.width) return 0;
    float is_lower[GROUP], is_further[GROUP];
    unsigned shifts = 0;
    for (int lane = 0; lane < GROUP; lane++) {
        int down = taps->top[at + lane] - top;
        int across = taps->left[at + lane] - lane - left;
        is_lower[lane] = (float)down;
        is_further[lane] = (float)across;
        shifts |= (unsigned)(down | across);
    }
    if (shifts > 1) return 0;

    Group down[5], across[5];
    spread_weights(taps->down, at, is_lower, down);
    spread_weights(taps->across, at, is_further, across);
    for (idx channel = 0; channel < picture.channels; channel++) {
        const float* corner = picture.data + (channel * picture.height + top) * picture.width + left;
        Group sum = {0};
        UNROLLED for (int line = 0; line < 5; line++) {
            const float* row = corner + line * picture.width;
            Group along = across[0] * GROUP_AT(row);
            UNROLLED for (int tap = 1; tap < 5; tap++) along += across[tap] * GROUP_AT(row + tap);
            sum += down[line] * along;
        }
        GROUP_AT(samples[channel] + at) = sum;
    }
    return 1;
}

// `picture(p + scale * flow(p))` for up to RUN pixels of row `y`, from `x` on. `u` and `v` start at that pixel.
APART void sample_bicubic(Picture picture, idx y, idx x, int count, const float* u, const float* v, float scale,
                          float samples[][RUN]) {
    Taps taps;
    find_taps(picture, y, x, count, u, v, scale, &taps);
    for (int start = 0; start < count; start += GROUP) {
        if (start + GROUP <= count && sample_group(picture, &taps, start, samples)) continue;
        for (int at = start; at < least_of(start + GROUP, count); at++) sample_pixel(picture, &taps, at, samples);
    }
}
