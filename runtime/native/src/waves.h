/* A path's response, its derivatives, and their inner products. runtime/scene/response.py is the reference.
 *
 * At one antenna a path's phase is linear in the pilot's offset d. So each derivative is the response times
 * (u + j v d), where u and v belong to the antenna. The derivatives are never written out: all the inner products of
 * two paths follow from three moments of d at each antenna. */
#pragma once

#include "arena.h"
#include "beams.h"

enum { MOST_VECTORS = 1 + MOST_UNKNOWNS }; /* a response, and its derivative by each value of the path */
enum { U_REAL, U_IMAGINARY, V, FACTOR_PARTS };

typedef struct {
    float *response; /* planar, in the slots of a `Table` */
    float *factors;  /* (vectors, FACTOR_PARTS, columns) */
    int vectors;
} Wave;

typedef struct {
    vec re, im, v;
} Factor;

typedef double complex Products[MOST_VECTORS][MOST_VECTORS];

INLINE Factor factor_at(const Table *t, const Wave *wave, int vector, int column) {
    const float *at = wave->factors + vector * FACTOR_PARTS * t->columns + column;
    return (Factor){load(at + U_REAL * t->columns), load(at + U_IMAGINARY * t->columns), load(at + V * t->columns)};
}

INLINE void set_factor(const Table *t, Wave *wave, int vector, int column, Factor factor) {
    float *at = wave->factors + vector * FACTOR_PARTS * t->columns + column;
    store(at + U_REAL * t->columns, factor.re);
    store(at + U_IMAGINARY * t->columns, factor.im);
    store(at + V * t->columns, factor.v);
}

/* With one vector it can hold any channel. With more, the second is the derivative by delay. */
static inline void wave_allocate(Wave *wave, const Table *t, int vectors, Arena *arena) {
    wave->vectors = vectors;
    TAKE(arena, wave->response, 2 * t->size);
    if (!TAKE(arena, wave->factors, vectors * FACTOR_PARTS * t->columns)) return;
    for (int column = 0; column < t->columns; column += LANES) {
        set_factor(t, wave, 0, column, (Factor){.re = splat(1)});
        if (vectors > 1) set_factor(t, wave, 1, column, (Factor){.v = splat(1)});
    }
}

/* The slots that hold no entry are left as they are. */
static inline void to_slots(const Beams *b, const float *restrict channel, float *restrict out) {
    for (int e = 0; e < b->entries; e++) {
        out[b->table.slots[e]] = channel[e];
        out[b->table.size + b->table.slots[e]] = channel[b->width + e];
    }
}

static inline void from_slots(const Beams *b, const float *restrict slotted, float *restrict out) {
    for (int e = 0; e < b->entries; e++) {
        out[e] = slotted[b->table.slots[e]];
        out[b->width + e] = slotted[b->table.size + b->table.slots[e]];
    }
    for (int e = b->entries; e < b->width; e++) out[e] = out[b->width + e] = 0;
}

/* The factor of a value that moves the log amplitude by `taper`, and the phase by `slope` times the wavenumber. */
INLINE Factor factor_of(const Table *t, vec taper, vec slope) {
    return (Factor){taper, slope * (float)t->wavenumber, slope * (float)t->squint};
}

static void shape_wave(const Beams *b, const double *path, Wave *wave) {
    const Table *t = &b->table;
    const float curvature = b->spherical ? path[b->unknowns - 1] : 0;
    for (int column = 0; column < t->columns; column += LANES) {
        const float *places = t->places + column;
        vec along = {0}, loss = {0}, ratio = splat(1), amplitude = splat(1);
        for (int i = 0; i < b->rank; i++) along += (float)path[1 + i] * load(places + i * t->columns);
        vec farther = -along;
        if (b->spherical) {
            const vec squares = load(t->squares + column);
            const vec square = vmax(1 - curvature * (2 * along - curvature * squares), splat(1e-6f));
            ratio = vsqrt(square);
            farther = (curvature * squares - 2 * along) / (1 + ratio);
            amplitude = vexp(vlog(square) * (float)(-b->loss_exponent / 4));
            loss = (float)(b->loss_exponent / 2) / square;
            const vec bend = (along * along - squares) / (ratio * vmax(1 + ratio - curvature * along, splat(1e-3f)));
            set_factor(t, wave, b->unknowns, column, factor_of(t, loss * (along - curvature * squares), bend));
        }
        for (int i = 0; i < b->rank; i++) {
            const vec place = load(places + i * t->columns);
            set_factor(t, wave, 2 + i, column, factor_of(t, loss * curvature * place, place / ratio));
        }
        const vec phase = -farther * (float)t->wavenumber, delay = (float)path[0] - farther * (float)t->squint;
        for (int slot = column; slot < t->size; slot += t->columns) {
            const vec size = amplitude * load(t->unit + slot);
            vec re, im;
            vturn(phase + delay * load(t->by_delay + slot), &re, &im);
            store(wave->response + slot, size * re);
            store(wave->response + t->size + slot, size * im);
        }
    }
}

/* Writes one of a wave's vectors as a channel. `spare` is scratch for a table. */
static inline void write_vector(const Beams *b, const Wave *wave, int vector, float *spare, float *out) {
    const Table *t = &b->table;
    for (int column = 0; column < t->columns; column += LANES) {
        const Factor factor = factor_at(t, wave, vector, column);
        for (int slot = column; slot < t->size; slot += t->columns) {
            const vec re = load(wave->response + slot), im = load(wave->response + t->size + slot);
            const vec across = factor.im + factor.v * load(t->by_delay + slot);
            store(spare + slot, factor.re * re - across * im);
            store(spare + t->size + slot, factor.re * im + across * re);
        }
    }
    from_slots(b, spare, out);
}

typedef struct {
    vec re[3], im[3];
} Moments;

/* Down some columns, the sums of conj(a) b times 1, d and d squared. */
INLINE Moments moments_of(const Table *t, const float *a, const float *b, int column) {
    Moments sums = {0};
    for (int slot = column; slot < t->size; slot += t->columns) {
        const vec a_re = load(a + slot), a_im = load(a + t->size + slot);
        const vec b_re = load(b + slot), b_im = load(b + t->size + slot), d = load(t->by_delay + slot);
        const vec re = a_re * b_re + a_im * b_im, im = a_re * b_im - a_im * b_re;
        sums.re[0] += re;
        sums.im[0] += im;
        sums.re[1] += d * re;
        sums.im[1] += d * im;
        sums.re[2] += d * d * re;
        sums.im[2] += d * d * im;
    }
    return sums;
}

/* out[i][j] is the sum of the conjugate of a's vector i times b's vector j. */
static void inner_products(const Table *t, const Wave *a, const Wave *b, Products out) {
    vec re[MOST_VECTORS][MOST_VECTORS], im[MOST_VECTORS][MOST_VECTORS];
    for (int column = 0; column < t->columns; column += LANES) {
        const Moments m = moments_of(t, a->response, b->response, column);
        for (int j = 0; j < b->vectors; j++) {
            const Factor g = factor_at(t, b, j, column);
            vec with_re[2], with_im[2]; /* the first two moments, with b's factor in them */
            for (int n = 0; n < 2; n++) {
                with_re[n] = g.re * m.re[n] - g.im * m.im[n] - g.v * m.im[n + 1];
                with_im[n] = g.re * m.im[n] + g.im * m.re[n] + g.v * m.re[n + 1];
            }
            for (int i = 0; i < a->vectors; i++) {
                const Factor f = factor_at(t, a, i, column);
                re[i][j] = (column ? re[i][j] : splat(0)) + f.re * with_re[0] + f.im * with_im[0] + f.v * with_im[1];
                im[i][j] = (column ? im[i][j] : splat(0)) + f.re * with_im[0] - f.im * with_re[0] - f.v * with_re[1];
            }
        }
    }
    for (int i = 0; i < a->vectors; i++)
        for (int j = 0; j < b->vectors; j++) out[i][j] = CMPLX(vsum(re[i][j]), vsum(im[i][j]));
}
