// What the CPU can do that NumPy doesn't report.
#include "arrays.h"

#ifdef __x86_64__
#include <cpuid.h>

enum { EXTENDED_FEATURES = 7 };
#endif

// These two multiply pairs of 16-bit integers and add them up, in one instruction. NumPy tells whether the system has
// AVX-512 or AVX2 itself.
EXPORTED int has_avx512_vnni(void) {
#ifdef __x86_64__
    enum { VNNI_BIT = 11 };
    unsigned eax, ebx, ecx, edx;
    return __get_cpuid_count(EXTENDED_FEATURES, 0, &eax, &ebx, &ecx, &edx) && (ecx >> VNNI_BIT & 1);
#else
    return 0;
#endif
}

EXPORTED int has_avx_vnni(void) {
#ifdef __x86_64__
    enum { AVX_VNNI_BIT = 4 };
    unsigned eax, ebx, ecx, edx;
    if (!__get_cpuid_count(EXTENDED_FEATURES, 0, &eax, &ebx, &ecx, &edx) || eax < 1) return 0;  // eax: the last subleaf
    return __get_cpuid_count(EXTENDED_FEATURES, 1, &eax, &ebx, &ecx, &edx) && (eax >> AVX_VNNI_BIT & 1);
#else
    return 0;
#endif
}

// Intel's AMX, which multiplies matrices in bf16 many times faster than vectors can.
EXPORTED int has_matrix_units(void) {
#ifdef __x86_64__
    enum { AMX_BF16_BIT = 22 };
    unsigned eax, ebx, ecx, edx;
    return __get_cpuid_count(EXTENDED_FEATURES, 0, &eax, &ebx, &ecx, &edx) && (edx >> AMX_BF16_BIT & 1);
#else
    return 0;
#endif
}
