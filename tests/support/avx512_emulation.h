/* Builds the AVX-512 form of the kernels (16 lanes, its own tiles) from instructions that any x86-64 has. */
#include <immintrin.h>
#include <math.h>

#define __AVX512F__ 1
#define LANEWISE(a, b, result) ({ vec x_ = (a), y_ = (b); for (int i_ = 0; i_ < 16; i_++) x_[i_] = (result); x_; })
#define _mm512_max_ps(a, b) LANEWISE(a, b, x_[i_] > y_[i_] ? x_[i_] : y_[i_])
#define _mm512_min_ps(a, b) LANEWISE(a, b, x_[i_] < y_[i_] ? x_[i_] : y_[i_])
#define _mm512_sqrt_ps(a) LANEWISE(a, a, sqrtf(y_[i_]))
#define _mm512_reduce_add_ps(a) ({ float sum_ = 0; for (int i_ = 0; i_ < 16; i_++) sum_ += (a)[i_]; sum_; })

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
