/* What this processor can do. */
#include "simd.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

/* The widest build that may be loaded: 2 for AVX-512, 1 for AVX2, 0 for the portable one. */
int cpu_level(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") ? 2 : 1;
#else
    return 0;
#endif
}

static int has_dot;

/* It is asked once, as the library loads, because in a virtual machine the asking takes microseconds. */
__attribute__((constructor)) static void find_dot_instruction(void) {
#if defined(__x86_64__)
    const unsigned avx512_vnni = 1u << 11; /* in ecx of leaf 7, subleaf 0 */
    const unsigned avx_vnni = 1u << 4;     /* in eax of leaf 7, subleaf 1 */
    unsigned eax, ebx, ecx, edx;
    if (LANES == 16)
        has_dot = __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && (ecx & avx512_vnni);
    else
        has_dot = __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) && (eax & avx_vnni);
#elif defined(__linux__)
    has_dot = (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0;
#endif
}

/* Whether this build has a dot-product instruction, and the processor can run it. */
int cpu_has_dot(void) { return DOT_COMPILED && has_dot; }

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
