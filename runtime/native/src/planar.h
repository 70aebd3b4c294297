/* Complex vectors as `width` real parts and then `width` imaginary parts. A width is a multiple of PAD, and what pads
 * it is zero. */
#pragma once

#include "geometry.h"
#include "rows.h"

/* The nearest whole number, for |x| below 2^22. */
INLINE vec vround(vec x) {
    const float shifter = 12582912.0f;
    return (x + shifter) - shifter;
}

INLINE vec vselect(integers chosen, vec a, vec b) { return (vec)((chosen & (integers)a) | (~chosen & (integers)b)); }

/* exp(x), to a few parts in 10^7, with x kept within 80 of 0. */
INLINE vec vexp(vec x) {
    const vec power = vmax(vmin(x, splat(80)), splat(-80)) * 1.44269504f, whole = vround(power);
    const vec f = (power - whole) * 0.69314718f;
    const vec series = 1 + f * (1 + f * (0.5f + f * (1 / 6.0f + f * (1 / 24.0f + f * (1 / 120.0f + f / 720)))));
    return (vec)((integers)series + __builtin_convertvector(whole, integers) * (1 << 23));
}

/* The cosine and the sine, from series for half the angle. */
INLINE void vturn(vec angle, vec *cosine, vec *sine) {
    const vec turns = angle * (float)(0.5 / M_PI), half = (turns - vround(turns)) * (float)M_PI, x = half * half;
    const vec s = half * (1 - x * (1 / 6.0f - x * (1 / 120.0f - x * (1 / 5040.0f - x * (2.7557e-6f - x * 2.46e-8f)))));
    const vec c = 1 - x * (0.5f - x * (1 / 24.0f - x * (1 / 720.0f - x * (1 / 40320.0f - x * 2.705e-7f))));
    *cosine = c * c - s * s;
    *sine = 2 * s * c;
}

/* Transposes a square of floats, by exchanging ever larger blocks across its diagonal. */
INLINE void transpose(vec rows[LANES]) {
    const integers lane = lane_numbers();
    UNROLL
    for (int stage = 0; stage < __builtin_ctz(LANES); stage++) {
        const int size = 1 << stage;
        const integers from_lower = ((lane & size) != 0) & LANES;
        UNROLL
        for (int r = 0; r < LANES; r++) {
            if (r & size) continue;
            const vec upper = rows[r], lower = rows[r + size];
            rows[r] = shuffled(upper, lower, from_lower + (lane & ~size));
            rows[r + size] = shuffled(upper, lower, from_lower + (lane | size));
        }
    }
}

/* The sum of conj(a) b. */
static inline double complex dot(const float *a, const float *b, int width) {
    vec sums[PAD / LANES][4] = {{{0}}};
    for (int i = 0; i < width; i += PAD) {
        UNROLL
        for (int v = 0; v < PAD / LANES; v++) {
            const int at = i + v * LANES;
            const vec a_re = load(a + at), a_im = load(a + width + at);
            const vec b_re = load(b + at), b_im = load(b + width + at);
            sums[v][0] += a_re * b_re;
            sums[v][1] += a_im * b_im;
            sums[v][2] += a_re * b_im;
            sums[v][3] += a_im * b_re;
        }
    }
    vec re = {0}, im = {0};
    for (int v = 0; v < PAD / LANES; v++) {
        re += sums[v][0] + sums[v][1];
        im += sums[v][2] - sums[v][3];
    }
    return CMPLX(vsum(re), vsum(im));
}

INLINE double norm_squared(const float *a, int width) { return creal(dot(a, a, width)); }

/* out = base + factor a, where `base` may be NULL for zero, and either may be `out`. */
static inline void add_scaled(const float *base, double complex factor, const float *a, int width, float *out) {
    const float re = creal(factor), im = cimag(factor);
    for (int i = 0; i < width; i += LANES) {
        const vec a_re = load(a + i), a_im = load(a + width + i);
        store(out + i, (base ? load(base + i) : splat(0)) + re * a_re - im * a_im);
        store(out + width + i, (base ? load(base + width + i) : splat(0)) + re * a_im + im * a_re);
    }
}

static inline void to_planar(const float *restrict interleaved, int count, float *restrict out) {
    const int width = padded(count);
    for (int i = 0; i < count; i++) {
        out[i] = interleaved[2 * i];
        out[width + i] = interleaved[2 * i + 1];
    }
    for (int i = count; i < width; i++) out[i] = out[width + i] = 0;
}

static inline void to_interleaved(const float *restrict planar, int count, float *restrict out) {
    const int width = padded(count);
    for (int i = 0; i < count; i++) {
        out[2 * i] = planar[i];
        out[2 * i + 1] = planar[width + i];
    }
}

/* The largest magnitude among some floats, which is not finite if one of them is not. */
static inline float largest_of(const float *values, size_t count) {
    typedef int32_t bits __attribute__((may_alias));
    int32_t most = 0;
    for (size_t i = 0; i < count; i++) {
        const int32_t magnitude = ((const bits *)values)[i] & INT32_MAX;
        most = magnitude > most ? magnitude : most;
    }
    float largest;
    memcpy(&largest, &most, sizeof largest);
    return largest;
}

/* Keeps every product and square within float32. */
INLINE float scale_for(double largest) { return clamp(1.0 / largest, 1e-30, 1e30); }

INLINE double energy_of(const float *interleaved, int floats) {
    return creal(inner(interleaved, interleaved, floats, NULL));
}
INLINE double complex planar_at(const float *vector, int width, int i) { return CMPLX(vector[i], vector[width + i]); }

/* Orthonormal directions that have been taken out of a channel. */
typedef struct {
    const float *vectors;
    int count;
} Nulls;

static inline Nulls nulls_from(const float *interleaved, int count, int entries, float *room) {
    for (size_t i = 0; i < (size_t)count; i++)
        to_planar(interleaved + 2 * i * entries, entries, room + 2 * i * padded(entries));
    return (Nulls){room, count};
}

static inline void remove_nulls(Nulls nulls, int width, float *vector) {
    for (size_t i = 0; i < (size_t)nulls.count; i++) {
        const float *null = nulls.vectors + 2 * i * width;
        add_scaled(vector, -dot(null, vector, width), null, width, vector);
    }
}

/* A complex matrix in any layout: the floats between its rows, its columns, and a value's two parts. */
typedef struct {
    const float *values;
    ptrdiff_t row, column, imaginary;
    const int *chosen; /* which of its rows to take, or NULL for the first ones */
} Matrix;

INLINE Matrix interleaved_matrix(const float *values, int columns) { return (Matrix){values, 2 * columns, 2, 1}; }

enum { TILE_VECTORS = PAD / LANES, TILE_ROWS = 6 / TILE_VECTORS };

/* Adds the product of some rows of `a` with one part, real or imaginary, of PAD columns of `b`: that of their real
 * parts to `by_real`, and `sign` times that of their imaginary parts to `by_imaginary`. */
INLINE void add_part(Matrix a, const float *const rows[], const int count, int inner, const float *b, ptrdiff_t b_row,
                     const int sign, vec by_real[][TILE_VECTORS], vec by_imaginary[][TILE_VECTORS]) {
    for (ptrdiff_t i = 0; i < inner * a.column; i += a.column, b += b_row) {
        vec part[TILE_VECTORS];
        UNROLL
        for (int v = 0; v < TILE_VECTORS; v++) part[v] = load(b + v * LANES);
        UNROLL
        for (int r = 0; r < count; r++) {
            const vec re = splat(rows[r][i]);
            UNROLL
            for (int v = 0; v < TILE_VECTORS; v++) by_real[r][v] = add_product(by_real[r][v], re, part[v]);
            const vec im = splat(rows[r][i + a.imaginary]);
            UNROLL
            for (int v = 0; v < TILE_VECTORS; v++) {
                const vec sum = by_imaginary[r][v];
                by_imaginary[r][v] = sign > 0 ? add_product(sum, im, part[v]) : subtract_product(sum, im, part[v]);
            }
        }
    }
}

/* As `multiply`, for the `count` rows from `first`, whose sums fit in the registers. */
INLINE void multiply_tile(Matrix a, int first, const int count, int inner, const float *b, int width, float *out,
                          ptrdiff_t out_row) {
    const float *rows[TILE_ROWS];
    UNROLL
    for (int r = 0; r < count; r++) rows[r] = a.values + (a.chosen ? a.chosen[first + r] : first + r) * a.row;
    for (int column = 0; column < width; column += PAD) {
        vec re[TILE_ROWS][TILE_VECTORS] = {{{0}}}, im[TILE_ROWS][TILE_VECTORS] = {{{0}}};
        add_part(a, rows, count, inner, b + column, 2 * width, 1, re, im);
        add_part(a, rows, count, inner, b + width + column, 2 * width, -1, im, re);
        UNROLL
        for (int r = 0; r < count; r++) {
            float *to = out + (first + r) * out_row + column;
            UNROLL
            for (int v = 0; v < TILE_VECTORS; v++) {
                store(to + v * LANES, re[r][v]);
                store(to + width + v * LANES, im[r][v]);
            }
        }
    }
}

/* out = a b. The `inner` rows of b, and the `rows` of out, are planar vectors of `width`, `out_row` floats apart. */
INLINE void multiply(Matrix a, int rows, int inner, const float *b, int width, float *out, ptrdiff_t out_row) {
    int first = 0;
    for (; first + TILE_ROWS <= rows; first += TILE_ROWS)
        multiply_tile(a, first, TILE_ROWS, inner, b, width, out, out_row);
    for (; TILE_ROWS > 2 && first + 2 <= rows; first += 2) multiply_tile(a, first, 2, inner, b, width, out, out_row);
    for (; first < rows; first++) multiply_tile(a, first, 1, inner, b, width, out, out_row);
}

/* row -= factor pivot, as far as the diagonal at `last`. It goes on to a whole vector where there is room. */
INLINE void eliminate(double *row, double factor, const double *pivot, int last, int size) {
    enum { DOUBLES = LANES / 2 };
    typedef double doubles __attribute__((vector_size(sizeof(vec)), aligned(sizeof(double)), may_alias));
    int j = 0;
    for (; j <= last && j + DOUBLES <= size; j += DOUBLES) *(doubles *)(row + j) -= factor * *(doubles *)(pivot + j);
    for (; j <= last; j++) row[j] -= factor * pivot[j];
}

/* Inverts a positive definite matrix in place, by the symmetric sweep operator. It reads only the lower triangle. The
 * product of the `pivots` is its determinant. */
static inline void invert_with_pivots(double *matrix, int size, double *pivots) {
    double pivot[size];
    for (ptrdiff_t k = 0; k < size; k++) {
        for (ptrdiff_t i = 0; i < size; i++) pivot[i] = matrix[i < k ? k * size + i : i * size + k];
        const double inverse = 1 / (pivots[k] = pivot[k] > 1e-300 ? pivot[k] : 1e-300);
        for (ptrdiff_t i = 0; i < size; i++) {
            eliminate(matrix + i * size, pivot[i] * inverse, pivot, i, size);
            if (i > k) matrix[i * size + k] = pivot[i] * inverse;
        }
        for (ptrdiff_t j = 0; j < k; j++) matrix[k * size + j] = pivot[j] * inverse;
        matrix[k * size + k] = -inverse;
    }
    for (ptrdiff_t i = 0; i < size; i++)
        for (ptrdiff_t j = 0; j <= i; j++) matrix[j * size + i] = matrix[i * size + j] = -matrix[i * size + j];
}

static inline void invert(double *matrix, int size) {
    double pivots[size];
    invert_with_pivots(matrix, size, pivots);
}

/* A Hermitian matrix is inverted as the real one of twice its size. These write and read its (i, j)th value. */
INLINE void set_hermitian(double *matrix, int size, ptrdiff_t i, ptrdiff_t j, double complex value) {
    double *upper = matrix + 4 * i * size + 2 * j, *lower = upper + 2 * size;
    upper[0] = lower[1] = creal(value);
    upper[1] = -cimag(value);
    lower[0] = cimag(value);
}

INLINE double complex hermitian_at(const double *matrix, int size, ptrdiff_t i, ptrdiff_t j) {
    const double *upper = matrix + 4 * i * size + 2 * j;
    return CMPLX(upper[0], upper[2 * size]);
}

INLINE double log_sum(double a, double b) { return a == b ? a + M_LN2 : fmax(a, b) + log1p(exp(-fabs(a - b))); }
