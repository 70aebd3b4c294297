/* Builds the AVX-512 form of the kernels (16 lanes, its own tiles) from instructions that any x86-64 has. */
#define _GNU_SOURCE
#include <immintrin.h>
#include <math.h>

#define __AVX512F__ 1
#define LANEWISE(a, b, result) ({ vec x_ = (a), y_ = (b); for (int i_ = 0; i_ < 16; i_++) x_[i_] = (result); x_; })
#define _mm512_max_ps(a, b) LANEWISE(a, b, x_[i_] > y_[i_] ? x_[i_] : y_[i_])
#define _mm512_min_ps(a, b) LANEWISE(a, b, x_[i_] < y_[i_] ? x_[i_] : y_[i_])
#define _mm512_sqrt_ps(a) LANEWISE(a, a, sqrtf(y_[i_]))
#define _mm512_cvtps_epi32(a) __builtin_convertvector(LANEWISE(a, a, rintf(y_[i_])), integers)
#define _mm512_cvtepi32_epi8(a) ((__m128i) __builtin_convertvector((integers)(a), __v16qi))
#define _mm512_reduce_add_ps(a) ({ float sum_ = 0; for (int i_ = 0; i_ < 16; i_++) sum_ += (a)[i_]; sum_; })

/* The integer products, as Intel's manual defines them: VNNI's vpdpbusd, and the two steps that stand in for it. */
#include <cpuid.h>
#define __AVX512BW__ 1
#define __get_cpuid_count(leaf, subleaf, a, b, c, d) (*(c) = bit_AVX512VNNI)
#define RUN_DOT_INSTRUCTION(sum, a, w) \
    for (int i_ = 0; i_ < 64; i_++) (sum)[i_ / 4] += ((__v64qu)(a))[i_] * (signed char)((__v64qi)(w))[i_]
#define _mm512_maddubs_epi16(a, w) ({ \
    __v32hi pairs_; \
    for (int i_ = 0; i_ < 64; i_ += 2) { \
        int pair_ = ((__v64qu)(a))[i_] * (signed char)((__v64qi)(w))[i_]; \
        pair_ += ((__v64qu)(a))[i_ + 1] * (signed char)((__v64qi)(w))[i_ + 1]; \
        pairs_[i_ / 2] = pair_ > 32767 ? 32767 : pair_ < -32768 ? -32768 : pair_; \
    } \
    (__m512i) pairs_; })
#define _mm512_set1_epi16(x) ((__m512i)((__v32hi){0} + (x)))
#define _mm512_madd_epi16(a, b) ({ \
    __v16si sums_ = {0}; \
    for (int i_ = 0; i_ < 32; i_++) sums_[i_ / 2] += ((__v32hi)(a))[i_] * ((__v32hi)(b))[i_]; \
    (__m512i) sums_; })

/* No register holds such a vector, so the statements that pin one to a register must go. */
#include <complex.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#define __asm__
#define volatile(...)
