// What every kernel shares: how it is called, and how it finds a row of an array.
//
// A kernel does the rows from `first` up to `end` of one pass over one picture. It gets its arguments as a struct of
// sizes followed by arrays, which Python fills word by word (see passes.py). C checks nothing: Python has checked the
// shapes, and it declares which rows a kernel touches, so a kernel that reads further must say so there.
#pragma once

#include <math.h>
#include <stddef.h>
#include <string.h>

typedef ptrdiff_t idx;

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))  // for a loop that needs all the registers
#define UNROLLED _Pragma("GCC unroll 16")

// Each file is compiled once for each instruction set, and a kernel's name ends in that: `upsample_horizontally_avx2`.
// `scratch` is the thread's own, and starts on a cache line.
#define JOINED(name, suffix) name##_##suffix
#define SUFFIXED(name, suffix) JOINED(name, suffix)
#define KERNEL(name, Arguments)                                                                             \
    INLINE void name##_rows(const Arguments* args, idx first, idx end, float* scratch);                     \
    EXPORTED void SUFFIXED(name, INSTRUCTION_SET)(const void* words, idx first, idx end, float* scratch) { \
        Arguments args;                                                                                     \
        memcpy(&args, words, sizeof args);                                                                  \
        name##_rows(&args, first, end, scratch);                                                            \
    }                                                                                                       \
    INLINE void name##_rows(const Arguments* args, idx first, idx end, float* scratch)

// Floats as [planes, rows, row_length]. A picture with its channels last is one plane of rows [width, channels].
// An array that only passes from one kernel to the next is a ring buffer, which holds fewer rows than the picture has.
// One that a kernel reads anywhere is always whole, so that kernel may use `data` directly.
typedef struct {
    float* data;
    idx rows_held, row_length;
} Array;

INLINE float* plane_row(Array array, idx plane, idx y) {
    idx held = y < array.rows_held ? y : (idx)((unsigned)y % (unsigned)array.rows_held);
    return array.data + (plane * array.rows_held + held) * array.row_length;
}

INLINE float* row_at(Array array, idx y) { return plane_row(array, 0, y); }

INLINE idx least_of(idx one, idx other) { return one < other ? one : other; }

// The nearest index from 0 up to `size`.
INLINE idx clamped(idx index, idx size) {
    if (index < 0) return 0;
    return least_of(index, size - 1);
}

// The nearest position from 0 to `size - 1`. NaN becomes 0, so that no input leads outside a plane.
INLINE float inside(float position, idx size) {
    float last = (float)(size - 1);
    position = position > 0 ? position : 0;
    return position < last ? position : last;
}

// NaN stays NaN, so that the job's guard sees it.
INLINE float within(float value, float least, float most) {
    value = value < least ? least : value;
    return value > most ? most : value;
}

// Lambert's continued fraction, to within 1e-5. Unlike the library's, it vectorises.
INLINE float fast_tanh(float x) {
    x = within(x, -6.3f, 6.3f);
    float square = x * x;
    float numerator = 34459425.f + square * (4729725 + square * (135135 + square * (990 + square)));
    float denominator = 34459425.f + square * (16216200 + square * (945945 + square * (13860 + square * 45)));
    return x * numerator / denominator;
}

INLINE float fast_sigmoid(float x) { return 0.5f + 0.5f * fast_tanh(0.5f * x); }
