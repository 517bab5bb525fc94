// Matrix products in 16-bit integers. x86 multiplies a pair of them in each 32-bit lane, so a vector does twice the
// work that it does in floats, and the weights take half of the cache.
//
// Values are scaled as they come, so nothing is calibrated and nothing clips. The scale holds each input of a product
// to LARGEST_INTEGER and their Euclidean norm to LARGEST_NORM, and integer_weights.py limits the norm of each output's
// weights. By the Cauchy-Schwarz inequality, every sum then fits in 32 bits.
#pragma once

#include <stdint.h>

#include "products.h"

// Any other case is plain C, with the same arithmetic. It is slower than floats, and lets the tests run every width.
#if LANES == 16 && defined(__AVX512F__)
#define INTEGERS_IN_AVX512
#elif LANES == 8 && defined(__AVX2__)
#define INTEGERS_IN_AVX2
#endif

// Clang would load later weights early, for which AVX2 has no register to spare.
#ifdef __clang__
#define KEEPS_LOADS_IN_ORDER : "memory"
#else
#define KEEPS_LOADS_IN_ORDER
#endif

enum {
    LARGEST_INTEGER = 32700,  // these two leave room for rounding
    LARGEST_NORM = 92000,
    BLOCK_PAIRS = BLOCK / 2,
    PARTIAL_SUMS = 4,  // so that no addition waits for the one before
};

typedef int32_t Pair __attribute__((may_alias));  // of neighbouring channels, the first in the low half
typedef int32_t Integers __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

// Where each pair of a block lies. AVX2 packs the halves of a vector apart, and sorting them would take time.
#ifdef INTEGERS_IN_AVX2
static const int PLACES[BLOCK_PAIRS] = {0, 1, 4, 5, 2, 3, 6, 7};
#else
static const int PLACES[BLOCK_PAIRS] = {0, 1, 2, 3, 4, 5, 6, 7};
#endif

// One block of channels, rounded, for each row of a product.
typedef struct {
    Pair rows[TALL][BLOCK_PAIRS];
} Rounded;

// By lane, for at least LANES values. The last vector may count some of them twice, which errs on the safe side.
INLINE Lanes sum_of_squares(const float* values, idx count) {
    Lanes sums[PARTIAL_SUMS] = {{0}};
    idx at = 0;
    for (; at + PARTIAL_SUMS * LANES <= count; at += PARTIAL_SUMS * LANES) {
        UNROLLED for (int part = 0; part < PARTIAL_SUMS; part++) {
            Lanes value = AT(values + at + part * LANES);
            sums[part] += value * value;
        }
    }
    for (; at < count; at += LANES) {
        Lanes value = AT(values + least_of(at, count - LANES));
        sums[0] += value * value;
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

INLINE float largest_lane(Lanes values) {
    float largest[LANES];
    memcpy(largest, &values, sizeof largest);
    UNROLLED for (int half = LANES / 2; half > 0; half /= 2) {
        UNROLLED for (int lane = 0; lane < half; lane++) {
            largest[lane] = largest[lane] > largest[lane + half] ? largest[lane] : largest[lane + half];
        }
    }
    return largest[0];
}

// The value that one integer stands for. It isn't finite if an input isn't, and so neither are the results.
INLINE float step_for(Lanes squares) {
    float sums[PARTIAL_SUMS] = {1e-26f};  // so that zeros have a step
    UNROLLED for (int lane = 0; lane < LANES; lane++) sums[lane % PARTIAL_SUMS] += squares[lane];
    float total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    float for_norm = total * (1.f / LARGEST_NORM / LARGEST_NORM);
    float for_range = largest_lane(squares) * (1.f / LARGEST_INTEGER / LARGEST_INTEGER);
    return sqrtf(for_range > for_norm ? for_range : for_norm);
}

INLINE void round_block(const Lanes values[VECTORS], float scale, Pair* pairs) {
#if defined(INTEGERS_IN_AVX512)
    _mm256_storeu_si256((void*)pairs, _mm512_cvtepi32_epi16(_mm512_cvtps_epi32(scale * values[0])));
#elif defined(INTEGERS_IN_AVX2)
    __m256i low = _mm256_cvtps_epi32(scale * values[0]);
    __m256i high = _mm256_cvtps_epi32(scale * values[1]);
    _mm256_storeu_si256((void*)pairs, _mm256_packs_epi32(low, high));
#else
    int16_t integers[BLOCK];
    for (int at = 0; at < BLOCK; at++) integers[at] = (int16_t)lrintf(scale * values[at / LANES][at % LANES]);
    memcpy(pairs, integers, sizeof integers);
#endif
}

// In assembly, so that the rest of the library needs no VNNI, and so that the compiler keeps the order of the
// additions, without which the sums don't stay in registers. `is_first` is a constant, and says that `sums` is zero.
INLINE Integers add_pair_products(int is_first, Integers sums, Integers left, Integers right) {
#if defined(INTEGERS_IN_AVX512)
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(left), "v"(right));
#elif defined(INTEGERS_IN_AVX2)
    if (is_first) return (Integers)_mm256_madd_epi16((__m256i)left, (__m256i)right);
#if defined(WITH_AVX_VNNI) && __has_include(<avxvnniintrin.h>)  // older compilers don't know the instruction
    __asm__("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums) : "x"(left), "x"(right));
#else
    Integers products;
    __asm__("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0"
            : "+x"(sums), "=&x"(products)
            : "x"(left), "x"(right) KEEPS_LOADS_IN_ORDER);
#endif
#else
    for (int lane = 0; lane < LANES; lane++) {
        sums[lane] += (int16_t)left[lane] * (int16_t)right[lane] + (left[lane] >> 16) * (right[lane] >> 16);
    }
#endif
    return sums;
}

// The weights for one block of outputs are a line of their steps, and then a line of integers for each pair of inputs.
INLINE idx matrix_floats(idx inputs) { return (1 + (inputs + 1) / 2) * BLOCK; }

typedef struct {
    Integers at[TALL][VECTORS];
} IntegerSums;

INLINE void add_pair(int rows, int is_first, IntegerSums* sums, const Rounded* block, idx pair, const float* weights) {
    Integers factors[VECTORS];
    UNROLLED for (int vector = 0; vector < VECTORS; vector++) factors[vector] = (Integers)AT(weights + vector * LANES);
    UNROLLED for (int row = 0; row < rows; row++) {
        Integers both = (Integers){0} + block->rows[row][PLACES[pair]];
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
            sums->at[row][vector] = add_pair_products(is_first, sums->at[row][vector], both, factors[vector]);
        }
    }
}

INLINE void add_block(int rows, int is_first, IntegerSums* sums, const Rounded* block, const float* weights) {
    UNROLLED for (int pair = 0; pair < BLOCK_PAIRS; pair++) {
        add_pair(rows, is_first && pair == 0, sums, block, pair, weights + pair * BLOCK);
    }
}

// One block of a product's outputs, from at least a block of inputs that were rounded to multiples of `step`.
// `rows` must be a constant, so that the sums stay in registers.
INLINE void multiply_integers(int rows, idx inputs, const Rounded* rounded, float step, const float* matrix,
                              Sums* products) {
    IntegerSums sums;
    UNROLLED for (int row = 0; row < rows; row++) {
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) sums.at[row][vector] = (Integers){0};
    }
    const float* weights = matrix + BLOCK;
    add_block(rows, 1, &sums, rounded, weights);
    idx remaining = inputs;
    for (;;) {
        remaining -= BLOCK;
        rounded++;
        weights += BLOCK_PAIRS * BLOCK;
        if (remaining < BLOCK) break;
        add_block(rows, 0, &sums, rounded, weights);
    }
    // Of an overlapping last block, only the end is new.
    for (idx pair = (BLOCK - remaining) >> 1; pair < BLOCK_PAIRS; pair++, weights += BLOCK) {
        add_pair(rows, 0, &sums, rounded, pair, weights);
    }
    UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
        Lanes steps = step * AT(matrix + vector * LANES);
        UNROLLED for (int row = 0; row < rows; row++) {
            products->at[row][vector] = steps * __builtin_convertvector(sums.at[row][vector], Lanes);
        }
    }
}
