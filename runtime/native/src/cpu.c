/* What this processor can do. */
#include "simd.h"

/* The widest build that may be loaded: 2 for AVX-512, 1 for AVX2, 0 for the portable one. */
int cpu_level(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") ? 2 : 1;
#else
    return 0;
#endif
}

/* Independent multiply-adds and nothing else, for measuring the FP32 peak. Returns the operations done. */
double cpu_burn(int rounds, float *result) {
    vec sums[12], factor = splat(*result), total = {0};
    UNROLL for (int i = 0; i < 12; i++) sums[i] = splat(i);
    for (int round = 0; round < rounds; round++)
        UNROLL for (int i = 0; i < 12; i++) sums[i] = sums[i] * factor + 1.0f;
    UNROLL for (int i = 0; i < 12; i++) total += sums[i];
    *result = vsum(total);
    return 2.0 * 12 * LANES * rounds;
}
