/* Vectors of the widest kind that this build may use. GCC and Clang lower them to AVX-512, AVX2,
 * SSE2 or NEON. */
#pragma once

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
#define ACCUMULATORS 24 /* of 32 vector registers */
#else
#define ACCUMULATORS 12 /* of 16 */
#endif

/* Rows of every matrix are padded to this many floats, a whole number of vectors in any build. */
#define PAD 16
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
/* These emit nothing. They pin a value to a register at this point, which keeps the compiler from
 * rearranging an unrolled loop into one that runs out of registers. */
#define OPAQUE(scalar) __asm__ volatile("" : "+r"(scalar))
#if defined(__x86_64__)
#define SETTLE(vector) __asm__ volatile("" : "+v"(vector))
#else
#define SETTLE(vector) __asm__ volatile("" : "+w"(vector))
#endif

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));
typedef float unaligned_vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

INLINE int padded(int count) { return (count + PAD - 1) / PAD * PAD; }
INLINE int lesser(int a, int b) { return a < b ? a : b; }
INLINE vec load(const float *from) { return *(const unaligned_vec *)from; }
INLINE void store(float *to, vec v) { *(unaligned_vec *)to = v; }
INLINE vec splat(float x) { return x - (vec){0}; }

#if defined(__AVX512F__)
INLINE vec vmax(vec a, vec b) { return _mm512_max_ps(a, b); }
INLINE vec vmin(vec a, vec b) { return _mm512_min_ps(a, b); }
INLINE vec vsqrt(vec a) { return _mm512_sqrt_ps(a); }
INLINE float vsum(vec a) { return _mm512_reduce_add_ps(a); }
#elif defined(__AVX2__)
INLINE vec vmax(vec a, vec b) { return _mm256_max_ps(a, b); }
INLINE vec vmin(vec a, vec b) { return _mm256_min_ps(a, b); }
INLINE vec vsqrt(vec a) { return _mm256_sqrt_ps(a); }
INLINE float vsum(vec a) {
    __m128 half = _mm256_castps256_ps128(a) + _mm256_extractf128_ps(a, 1);
    return (half[0] + half[2]) + (half[1] + half[3]);
}
#else
#if defined(__x86_64__)
INLINE vec vmax(vec a, vec b) { return _mm_max_ps(a, b); }
INLINE vec vmin(vec a, vec b) { return _mm_min_ps(a, b); }
INLINE vec vsqrt(vec a) { return _mm_sqrt_ps(a); }
#elif defined(__aarch64__)
INLINE vec vmax(vec a, vec b) { return vmaxnmq_f32(a, b); }
INLINE vec vmin(vec a, vec b) { return vminnmq_f32(a, b); }
INLINE vec vsqrt(vec a) { return vsqrtq_f32(a); }
#else
#error "the kernels are written for x86-64 and aarch64"
#endif
INLINE float vsum(vec a) { return (a[0] + a[2]) + (a[1] + a[3]); }
#endif

/* With every register in use, GCC shuffles accumulators through memory unless it is told the instruction. */
INLINE vec add_product(vec sum, vec a, vec b) {
#if defined(__AVX2__)
    __asm__ volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
#else
    return sum + a * b;
#endif
}

INLINE vec subtract_product(vec sum, vec a, vec b) {
#if defined(__AVX2__)
    __asm__ volatile("vfnmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
#else
    return sum - a * b;
#endif
}

INLINE vec vabs(vec a) { return (vec)((integers)a & INT32_MAX); }

INLINE integers lane_numbers(void) {
    integers numbers = {0};
    UNROLL for (int i = 0; i < LANES; i++) numbers[i] = i;
    return numbers;
}

/* The `chosen` lanes of `a`, whose numbers go on into `b`. It is fast where they are known at compile time. */
INLINE vec shuffled(vec a, vec b, integers chosen) {
#if defined(__clang__)
    vec out = {0};
    UNROLL for (int i = 0; i < LANES; i++) out[i] = (chosen[i] < LANES ? a : b)[chosen[i] % LANES];
    return out;
#else
    return __builtin_shuffle(a, b, chosen);
#endif
}

/* (first, first + 1, ...) */
INLINE vec counting(int first) { return __builtin_convertvector(lane_numbers(), vec) + (float)first; }

/* exp(-x) for x >= 0, to a few parts in 10^7 of its value, and 0 beyond 30. */
INLINE vec decay(vec x) {
    const vec power = vmin(x, splat(31)) * -1.44269504f;
    const integers whole = __builtin_convertvector(power - 0.5f, integers);
    const vec f = power - __builtin_convertvector(whole, vec);
    const vec p = 1 + f * (0.69314718f + f * (0.24022651f + f * (0.05550411f + f * (0.00961813f + f * (0.00133336f + f * 0.00015404f)))));
    return (vec)(((integers)p + whole * (1 << 23)) & (x < 30));
}

/* log(x) for x >= 0, to about 1e-7, and -88 at 0. The mantissa is taken between the square roots of 1/2 and 2. */
INLINE vec vlog(vec x) {
    const integers exponent = ((integers)x - 0x3f3504f3) >> 23;
    const vec mantissa = (vec)((integers)x - exponent * (1 << 23)), z = (mantissa - 1) / (mantissa + 1), s = z * z;
    return __builtin_convertvector(exponent, vec) * 0.69314718f + 2 * z * (1 + s * (1 / 3.0f + s * (0.2f + s * (1 / 7.0f))));
}

/* The exact (erf) GELU is max(x, 0) - |x| Phi(-|x|). The 16th root of Phi(-a) is nearly a
 * polynomial, so this needs no exponential or division. The minimax fit is good to about 1e-6.
 * Several vectors go in step, since each is one long chain. */
#define GELU_VECTORS 6
INLINE void gelu(float *x, const int vectors) {
    static const float root[] = {-1.36163991e-06f, -3.29770763e-05f, 0.000648677587f, -0.00132460362f,
                                 -0.0178244192f,   -0.0477596704f,   0.957603443f};
    vec a[GELU_VECTORS], p[GELU_VECTORS];
    UNROLL for (int v = 0; v < vectors; v++) a[v] = vmin(vabs(load(x + v * LANES)), splat(5.5f)), p[v] = splat(root[0]);
    UNROLL for (int step = 1; step < 11; step++)
        UNROLL for (int v = 0; v < vectors; v++) {
            p[v] = step < 7 ? p[v] * a[v] + root[step] : p[v] * p[v];
            SETTLE(p[v]);
        }
    UNROLL for (int v = 0; v < vectors; v++) store(x + v * LANES, vmax(load(x + v * LANES), splat(0)) - a[v] * p[v]);
}

/* Denormals can make a run tens of times slower. Returns the mode to restore. */
INLINE uint64_t flush_denormals(void) {
#if defined(__x86_64__)
    uint64_t mode = _mm_getcsr();
    _mm_setcsr((unsigned)mode | 0x8040);
#else
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    __asm__ volatile("msr fpcr, %0" : : "r"(mode | 1 << 24));
#endif
    return mode;
}

INLINE void restore_float_mode(uint64_t mode) {
#if defined(__x86_64__)
    _mm_setcsr((unsigned)mode);
#else
    __asm__ volatile("msr fpcr, %0" : : "r"(mode));
#endif
}
