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

/* The greatest of a vector's lanes. */
INLINE float vgreatest(vec a) {
    UNROLL for (int apart = LANES / 2; apart; apart /= 2) a = vmax(a, shuffled(a, a, lane_numbers() ^ apart));
    return a[0];
}

/* 8-bit arithmetic. For it, each 32-bit lane of `integers` holds four bytes. */

typedef int32_t unaligned_integers __attribute__((vector_size(4 * LANES), aligned(1), may_alias));

INLINE integers load_integers(const void *from) { return *(const unaligned_integers *)from; }

/* The same four bytes in every lane. */
INLINE integers splat_four_bytes(const uint8_t *from) {
    int32_t four;
    memcpy(&four, from, sizeof four);
    return four - (integers){0};
}

/* `store_bytes` stores PAD whole numbers, which must each fit a byte. */
#if defined(__AVX512F__)
INLINE integers nearest_integers(vec a) { return (integers)_mm512_cvtps_epi32(a); }
INLINE void store_bytes(uint8_t *to, const integers a[1]) {
    _mm_storeu_si128((__m128i *)to, _mm512_cvtepi32_epi8((__m512i)a[0]));
}
#elif defined(__AVX2__)
INLINE integers nearest_integers(vec a) { return (integers)_mm256_cvtps_epi32(a); }
INLINE void store_bytes(uint8_t *to, const integers a[2]) {
    /* Packing works within each half of a register, so the quarters must then be put back in order. */
    const __m256i shorts = _mm256_permute4x64_epi64(_mm256_packs_epi32((__m256i)a[0], (__m256i)a[1]), 0xd8);
    const __m128i low = _mm256_castsi256_si128(shorts), high = _mm256_extracti128_si256(shorts, 1);
    _mm_storeu_si128((__m128i *)to, _mm_packus_epi16(low, high));
}
#elif defined(__x86_64__)
INLINE integers nearest_integers(vec a) { return (integers)_mm_cvtps_epi32(a); }
INLINE void store_bytes(uint8_t *to, const integers a[4]) {
    const __m128i low = _mm_packs_epi32((__m128i)a[0], (__m128i)a[1]);
    const __m128i high = _mm_packs_epi32((__m128i)a[2], (__m128i)a[3]);
    _mm_storeu_si128((__m128i *)to, _mm_packus_epi16(low, high));
}
#else
INLINE integers nearest_integers(vec a) { return vcvtnq_s32_f32(a); }
INLINE void store_bytes(uint8_t *to, const integers a[4]) {
    const int16x8_t low = vmovn_high_s32(vmovn_s32(a[0]), a[1]);
    const int16x8_t high = vmovn_high_s32(vmovn_s32(a[2]), a[3]);
    vst1q_s8((int8_t *)to, vmovn_high_s16(vmovn_s16(low), high));
}
#endif

/* The dot-product instruction of this build. It is written as assembly, so that the compiler uses it nowhere else, and
 * it may run only where `cpu_has_dot` says so. An assembler that is older than these compilers may not know AVX-VNNI. */
#if defined(__AVX512BW__)
#define DOT_INSTRUCTION "vpdpbusd %2, %1, %0" /* AVX-512 VNNI */
#define DOT_REGISTER "v"
#elif defined(__AVX2__) && (__GNUC__ >= 11 || __clang_major__ >= 12)
#define DOT_INSTRUCTION "%{vex%} vpdpbusd %2, %1, %0" /* AVX-VNNI */
#define DOT_REGISTER "x"
#elif defined(__ARM_FEATURE_DOTPROD) && defined(__aarch64__)
#define DOT_INSTRUCTION "sdot %0.4s, %1.16b, %2.16b"
#define DOT_REGISTER "w"
#elif defined(__aarch64__) /* built for a processor with no sdot, so the assembler must be told of a later one */
#define DOT_INSTRUCTION ".arch armv8.2-a+dotprod\n\tsdot %0.4s, %1.16b, %2.16b"
#define DOT_REGISTER "w"
#endif
#if defined(DOT_INSTRUCTION)
#define DOT_COMPILED 1
#else
#define DOT_COMPILED 0
#endif

#if !defined(RUN_DOT_INSTRUCTION) /* the tests emulate it, on a processor that lacks it */
#define RUN_DOT_INSTRUCTION(sum, activations, weights) \
    __asm__ volatile(DOT_INSTRUCTION : "+" DOT_REGISTER(sum) : DOT_REGISTER(activations), DOT_REGISTER(weights))
#endif

int cpu_has_dot(void);

/* The least value of a byte of activations. They are unsigned, except for sdot, which takes only signed bytes. */
INLINE int least_activation(int use_dot) {
#if defined(__aarch64__)
    if (use_dot) return -128;
#endif
    return 0;
}

/* The dot-product primitive: to each lane of `sum` it adds the products of four activations and four signed weights.
 *
 * With no instruction for that, it adds neighbouring products in 16 bits first. The weights are scaled so that those
 * sums cannot overflow, and so every form gives exactly the same. */
INLINE integers add_dot(integers sum, integers activations, integers weights, const int use_dot) {
#if defined(DOT_INSTRUCTION)
    if (use_dot) {
        RUN_DOT_INSTRUCTION(sum, activations, weights);
        return sum;
    }
#endif
#if defined(__AVX512BW__)
    const __m512i pairs = _mm512_maddubs_epi16((__m512i)activations, (__m512i)weights);
    sum += (integers)_mm512_madd_epi16(pairs, _mm512_set1_epi16(1));
#elif defined(__AVX2__)
    const __m256i pairs = _mm256_maddubs_epi16((__m256i)activations, (__m256i)weights);
    sum += (integers)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
#else
    typedef int16_t shorts __attribute__((vector_size(4 * LANES)));
    typedef uint16_t unsigned_shorts __attribute__((vector_size(4 * LANES)));
    typedef uint32_t unsigned_integers __attribute__((vector_size(4 * LANES)));
    const unsigned_shorts a = (unsigned_shorts)activations;
    const shorts low_weights = (shorts)((unsigned_shorts)weights << 8) >> 8;
    const shorts high_weights = (shorts)weights >> 8;
    const integers pairs = (integers)((shorts)(a & 255) * low_weights + (shorts)(a >> 8) * high_weights);
    sum += ((integers)((unsigned_integers)pairs << 16) >> 16) + (pairs >> 16);
#endif
    SETTLE(sum);
    return sum;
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
