/* Passes over runs of interleaved complex samples, of any length. */
#pragma once

#include <complex.h>

#include "simd.h"

#ifndef CMPLX /* glibc offers it only to GCC */
#define CMPLX(re, im) __builtin_complex((double)(re), (double)(im))
#endif

/* C's own complex product guards against infinities, at several times the cost. */
INLINE double complex times(double complex a, double complex b) {
    return CMPLX(creal(a) * creal(b) - cimag(a) * cimag(b), creal(a) * cimag(b) + cimag(a) * creal(b));
}

INLINE double square_of(double complex a) { return creal(a) * creal(a) + cimag(a) * cimag(a); }
INLINE double complex sample_at(const float *row, int i) { return CMPLX(row[2 * i], row[2 * i + 1]); }
INLINE void set_sample(float *row, int i, double complex value) { row[2 * i] = creal(value), row[2 * i + 1] = cimag(value); }

/* Exchanges each real part with its imaginary part. */
INLINE vec swapped(vec a) { return shuffled(a, a, lane_numbers() ^ 1); }

/* (1, -1, 1, -1, ...) */
INLINE vec alternating(void) {
    vec signs = {0};
    UNROLL for (int i = 0; i < LANES; i++) signs[i] = i % 2 ? -1 : 1;
    return signs;
}

/* The sum of conj(a) b. With `energy`, also adds the sum of |b|^2 to it. */
INLINE double complex inner(const float *a, const float *b, int floats, double *energy) {
    vec plain[3] = {{0}}, crossed[3] = {{0}}, squares[3] = {{0}};
    int i = 0;
    for (; i + 3 * LANES <= floats; i += 3 * LANES)
        UNROLL for (int v = 0; v < 3; v++) {
            const vec x = load(a + i + v * LANES), y = load(b + i + v * LANES);
            plain[v] += x * y, crossed[v] += swapped(x) * y, squares[v] += y * y;
        }
    for (; i + LANES <= floats; i += LANES) {
        const vec x = load(a + i), y = load(b + i);
        plain[0] += x * y, crossed[0] += swapped(x) * y, squares[0] += y * y;
    }
    double complex sum = CMPLX(vsum(plain[0] + plain[1] + plain[2]), -vsum((crossed[0] + crossed[1] + crossed[2]) * alternating()));
    double total = vsum(squares[0] + squares[1] + squares[2]);
    for (i /= 2; i < floats / 2; i++) sum += times(conj(sample_at(a, i)), sample_at(b, i)), total += square_of(sample_at(b, i));
    if (energy) *energy += total;
    return sum;
}

/* out = base + factor row. `base` may be `out`. */
INLINE void add_multiple(const float *base, double complex factor, const float *row, int floats, float *out) {
    const vec re = splat(creal(factor)), im = alternating() * (float)-cimag(factor);
    int i = 0;
    for (; i + LANES <= floats; i += LANES) store(out + i, load(base + i) + re * load(row + i) + im * swapped(load(row + i)));
    for (i /= 2; i < floats / 2; i++) set_sample(out, i, sample_at(base, i) + times(factor, sample_at(row, i)));
}

/* out = the sum of conj(weight[n]) rows[n], for `count` rows of `floats`. */
static inline void weighted_sum(const float *rows, int floats, const float *real, const float *imaginary, int count, float *out) {
    enum { AT_ONCE = 4 };
    const int whole = floats / LANES * LANES;
    int n = 0;
    memset(out, 0, floats * sizeof *out);
    for (; n + AT_ONCE <= count; n += AT_ONCE, rows += (size_t)AT_ONCE * floats) {
        vec re[AT_ONCE], im[AT_ONCE];
        UNROLL for (int r = 0; r < AT_ONCE; r++) re[r] = splat(real[n + r]), im[r] = alternating() * -imaginary[n + r];
        for (int i = 0; i < whole; i += LANES) {
            vec plain = load(out + i), crossed = {0};
            UNROLL for (size_t r = 0; r < AT_ONCE; r++) {
                vec x = load(rows + r * floats + i);
                SETTLE(x);
                plain += re[r] * x, crossed += im[r] * x;
            }
            store(out + i, plain + swapped(crossed));
        }
        for (size_t r = 0; whole < floats && r < AT_ONCE; r++)
            add_multiple(out + whole, CMPLX(real[n + r], -imaginary[n + r]), rows + r * floats + whole, floats - whole, out + whole);
    }
    for (; n < count; n++, rows += floats) add_multiple(out, CMPLX(real[n], -imaginary[n]), rows, floats, out);
}
