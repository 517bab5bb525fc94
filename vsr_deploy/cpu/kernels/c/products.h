// Matrix products, on blocks of 16 channels in the widest vectors that the instruction set has.
#pragma once

#include "arrays.h"

#ifdef __AVX__
#include <immintrin.h>
#endif

#ifndef LANES  // the tests set it, to run every width on any CPU
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
#endif

enum {
    BLOCK = 16,  // channels: one cache line
    VECTORS = BLOCK / LANES,
#if defined(__aarch64__)
    TALL = 6,  // rows of a product whose sums fit in registers: 24 of NEON's 32
#else
    TALL = 12 / VECTORS,  // 12 of AVX2's 16
#endif
    WIDE = LANES == 16 ? 2 : 1,  // blocks of outputs whose sums fit in registers too: 24 of AVX-512's 32
    SHORT = 2 * TALL / 3,  // the fewest rows that still hide the latency of a multiplication
};

typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int LaneMask __attribute__((vector_size(4 * LANES)));

#define AT(pointer) (*(Lanes*)(pointer))

INLINE idx blocks_in(idx channels) { return (channels + BLOCK - 1) / BLOCK; }

// A block's first channel. The last block overlaps the one before, so that none reaches past the channels.
INLINE idx block_start(idx block, idx channels) { return least_of(block * BLOCK, channels - BLOCK); }

// The same for single vectors.
#define FOR_EACH_VECTOR(at, channels) \
    for (idx start = 0, at = 0; start < (channels); start += LANES, at = least_of(start, (channels) - LANES))

// Up to TALL rows of one block of a product. `rows` must be a constant, so that the sums stay in registers.
typedef struct {
    Lanes at[TALL][VECTORS];
} Sums;

INLINE void clear_sums(int rows, Sums* sums) {
    UNROLLED for (int row = 0; row < rows; row++) {
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) sums->at[row][vector] = (Lanes){0};
    }
}

INLINE void load_sums(int rows, Sums* sums, const float* source, idx row_step) {
    UNROLLED for (int row = 0; row < rows; row++) {
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
            sums->at[row][vector] = AT(source + row * row_step + vector * LANES);
        }
    }
}

// Adds one term to each row: `left[row * row_step]` times the block at `right`.
INLINE void add_term(int rows, Sums* sums, const float* left, idx row_step, const float* right) {
    UNROLLED for (int row = 0; row < rows; row++) {
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
            sums->at[row][vector] += left[row * row_step] * AT(right + vector * LANES);
        }
    }
}

INLINE void store_sums(int rows, const Sums* sums, float* target, idx row_step) {
    UNROLLED for (int row = 0; row < rows; row++) {
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
            AT(target + row * row_step + vector * LANES) = sums->at[row][vector];
        }
    }
}

// NaN stays NaN.
INLINE Lanes leaky_relu(Lanes value, Lanes slope) {
#if LANES == 8 && defined(__AVX__)
    return _mm256_blendv_ps(value, slope * value, value);  // by the sign bit, which saves a comparison
#else
    LaneMask is_negative = value < 0;
    return (Lanes)(((LaneMask)(slope * value) & is_negative) | ((LaneMask)value & ~is_negative));
#endif
}
