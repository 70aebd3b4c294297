/* Locking a frame's symbols to one another, with one gain for all the antennas. runtime/estimators/lock.py is the
 * reference. Frames and symbols are interleaved. */
#pragma once

#include "arena.h"
#include "planar.h"
#include "tuning.h"

typedef struct {
    Tuning tuning;
    int symbols, antennas, pilots, trials, measured;
    const float *turns;        /* (pilots): 2 pi times each one's offset from their mean */
    const float *trial_delays; /* (trials) */
    const float *tests;        /* interleaved (trials, pilots): what undoes each trial delay */
    const float *anchor;       /* the known static response, at unit RMS */
    double anchor_rms, least_shares[2];
} Suppression;

/* Scratch memory. A row is a symbol, or an antenna. */
typedef struct {
    float *products;       /* planar (pilots, rows) */
    float *spectra;        /* planar (trials, rows) */
    float *advances;       /* planar (pilots, rows): what undoes each row's delay */
    float *sums;           /* planar (rows): the products, advanced and added up */
    float *factors;        /* (symbols, pilots, 2): what locks each symbol. It is zeros for one that was lost */
    double complex *gains; /* (symbols) */
    float *reference, *mean, *peaks; /* each one symbol */
    float *copy;                     /* a frame */
} Locking;

static inline void locking_allocate(Locking *w, const Suppression *s, Arena *arena) {
    const size_t rows = padded(s->symbols > s->antennas ? s->symbols : s->antennas);
    const size_t floats = 2 * s->antennas * s->pilots;
    TAKE(arena, w->products, 2 * rows * s->pilots);
    TAKE(arena, w->spectra, 2 * rows * s->trials);
    TAKE(arena, w->advances, 2 * rows * s->pilots);
    TAKE(arena, w->sums, 2 * rows);
    TAKE(arena, w->factors, 2 * rows * s->pilots);
    TAKE(arena, w->gains, s->symbols);
    TAKE(arena, w->reference, floats);
    TAKE(arena, w->mean, floats);
    TAKE(arena, w->peaks, floats);
    TAKE(arena, w->copy, s->symbols * floats);
}

INLINE int symbol_floats(const Suppression *s) { return 2 * s->antennas * s->pilots; }

/* The energy of `scale` times some floats. */
static inline double scaled_energy(const float *values, size_t count, float scale) {
    vec sums[4] = {{0}};
    size_t i = 0;
    for (; i + 4 * LANES <= count; i += 4 * LANES) {
        UNROLL
        for (int v = 0; v < 4; v++) {
            const vec x = load(values + i + v * LANES) * scale;
            sums[v] += x * x;
        }
    }
    double sum = vsum(sums[0] + sums[1] + sums[2] + sums[3]);
    for (; i < count; i++) sum += pow(values[i] * scale, 2);
    return sum;
}

INLINE void set_product(Locking *w, int width, int pilot, int row, double complex value) {
    w->products[2 * pilot * width + row] = creal(value);
    w->products[(2 * pilot + 1) * width + row] = cimag(value);
}

/* Sets one row of the products: for each pilot, the sum over antennas of conj(w->reference) symbol. */
INLINE void correlate(const Suppression *s, Locking *w, const float *symbol, int width, int row) {
    const int floats = 2 * s->pilots, end = symbol_floats(s);
    int i = 0;
    for (; i + LANES <= floats; i += LANES) {
        vec plain = {0}, crossed = {0};
        for (int m = i; m < end; m += floats) {
            plain += load(w->reference + m) * load(symbol + m);
            crossed += load(w->reference + m) * swapped(load(symbol + m));
        }
        const vec re = plain + swapped(plain), im = crossed - swapped(crossed);
        UNROLL
        for (int lane = 0; lane < LANES; lane += 2) {
            w->products[(i + lane) * width + row] = re[lane];
            w->products[(i + lane + 1) * width + row] = im[lane];
        }
    }
    for (; i < floats; i += 2) {
        double complex sum = 0;
        for (int m = i; m < end; m += floats)
            sum += times(conj(sample_at(w->reference + m, 0)), sample_at(symbol + m, 0));
        set_product(w, width, i / 2, row, sum);
    }
}

/* For each row, the trial delay that gives its sum over pilots most power. With `together`, one serves them all. */
static void try_delays(const Suppression *s, Locking *w, int width, int together, float *delays) {
    multiply(interleaved_matrix(s->tests, s->pilots), s->trials, s->pilots, w->products, width, w->spectra, 2 * width);
    for (int r = 0; r < width; r += LANES) {
        vec most = splat(-1), best = {0};
        for (size_t t = 0; t < (size_t)s->trials; t++) {
            const float *spectrum = w->spectra + 2 * t * width;
            const vec re = load(spectrum + r), im = load(spectrum + width + r);
            const vec power = together ? splat(norm_squared(spectrum, width)) : re * re + im * im;
            best = vselect(power > most, splat(s->trial_delays[t]), best);
            most = vmax(power, most);
        }
        store(delays + r, best);
    }
}

/* Sets the advances and the sums at these delays, and the first two derivatives of each sum's power. */
static void advance_rows(const Suppression *s, Locking *w, int width, const float *delays, float *slopes,
                         float *bends) {
    for (int r = 0; r < width; r += LANES) {
        vec re[3] = {{0}}, im[3] = {{0}};
        for (size_t k = 0; k < (size_t)s->pilots; k++) {
            const size_t at = 2 * k * width + r;
            const vec x = load(w->products + at), y = load(w->products + at + width);
            const float weights[] = {1, s->turns[k], s->turns[k] * s->turns[k]};
            vec cosine, sine;
            vturn(load(delays + r) * s->turns[k], &cosine, &sine);
            store(w->advances + at, cosine);
            store(w->advances + at + width, sine);
            UNROLL
            for (int i = 0; i < 3; i++) {
                re[i] += weights[i] * (x * cosine - y * sine);
                im[i] += weights[i] * (x * sine + y * cosine);
            }
        }
        store(w->sums + r, re[0]);
        store(w->sums + width + r, im[0]);
        store(slopes + r, im[0] * re[1] - re[0] * im[1]);
        store(bends + r, re[0] * re[2] + im[0] * im[2] - re[1] * re[1] - im[1] * im[1]);
    }
}

/* From the products, whose padding must be zeros, to the advances and the sums at the best delays. */
static void fit_delays(const Suppression *s, Locking *w, int width, int together) {
    const float limit = 0.5f / s->trials;
    float delays[width], slopes[width], bends[width];
    try_delays(s, w, width, together, delays);
    for (int step = 0; step < s->tuning.newton_steps; step++) {
        advance_rows(s, w, width, delays, slopes, bends);
        float slope = 0, bend = 0;
        for (int r = 0; together && r < width; r++) {
            slope += slopes[r];
            bend += bends[r];
        }
        for (int r = 0; r < width; r += LANES) {
            const vec curvature = vmax(together ? splat(bend) : load(bends + r), splat(1e-30f));
            const vec move = (together ? splat(slope) : load(slopes + r)) / curvature;
            store(delays + r, load(delays + r) + vmax(vmin(move, splat(limit)), splat(-limit)));
        }
    }
    advance_rows(s, w, width, delays, slopes, bends);
}

/* out = base + symbol times a factor for each pilot. Either may be `out`. */
INLINE void add_locked(const Suppression *s, const float *base, const float *symbol, const float *factor, float *out) {
    const int floats = 2 * s->pilots, end = symbol_floats(s);
    int i = 0;
    for (; i + LANES <= floats; i += LANES) {
        const vec f = load(factor + i), plain = shuffled(f, f, lane_numbers() & ~1);
        const vec crossed = shuffled(f, f, lane_numbers() | 1) * -alternating();
        for (int m = i; m < end; m += floats)
            store(out + m, load(base + m) + load(symbol + m) * plain + swapped(load(symbol + m)) * crossed);
    }
    for (; i < floats; i += 2)
        for (int m = i; m < end; m += floats)
            set_sample(out + m, 0, sample_at(base + m, 0) + times(sample_at(symbol + m, 0), sample_at(factor + i, 0)));
}

/* One round: the gains and factors of `count` symbols against w->mean, and then their mean. `scale` brings the symbols
 * to the mean's level. Returns the energy that is static. */
static double lock_round(const Suppression *s, Locking *w, const float *symbols, int count, float scale) {
    const size_t floats = symbol_floats(s), width = padded(count);
    const double power = fmax(energy_of(w->mean, floats), 1e-30);
    for (size_t i = 0; i < floats; i++) w->reference[i] = w->mean[i] * scale;
    memset(w->products, 0, 2 * width * s->pilots * sizeof(float));
    for (int n = 0; n < count; n++) correlate(s, w, symbols + n * floats, width, n);
    fit_delays(s, w, width, 0);
    memset(w->mean, 0, floats * sizeof(float));
    int heard = 0;
    for (int n = 0; n < count; n++) {
        const double complex gain = planar_at(w->sums, width, n) / power;
        const int is_heard = square_of(gain) > pow(s->tuning.least_gain, 2);
        const double complex inverse = is_heard ? conj(gain) * (scale / square_of(gain)) : 0;
        const float re = creal(inverse), im = cimag(inverse);
        float *factor = w->factors + 2 * n * s->pilots;
        for (size_t k = 0; k < (size_t)s->pilots; k++) {
            const float cosine = w->advances[2 * k * width + n], sine = w->advances[(2 * k + 1) * width + n];
            factor[2 * k] = re * cosine - im * sine;
            factor[2 * k + 1] = re * sine + im * cosine;
        }
        w->gains[n] = gain;
        heard += is_heard;
    }
    for (int n = 0; n < count; n++)
        add_locked(s, w->mean, symbols + n * floats, w->factors + 2 * n * s->pilots, w->mean);
    for (size_t i = 0; heard && i < floats; i++) w->mean[i] *= 1.0f / heard;
    return norm_squared(w->sums, width) / power;
}

INLINE int first_heard(const Suppression *s, const float *frame) {
    int first = 0;
    while (first < s->symbols && largest_of(frame + (size_t)first * symbol_floats(s), symbol_floats(s)) == 0) first++;
    return first % s->symbols;
}

/* Leaves the factors, the gains and the mean. Returns the share of the frame that is static, or NaN if it is not
 * finite. */
static double lock_in_common(const Suppression *s, Locking *w, const float *frame) {
    const size_t floats = symbol_floats(s), first = first_heard(s, frame);
    const float scale = scale_for(largest_of(frame + first * floats, floats));
    const double energy = scaled_energy(frame, s->symbols * floats, scale);
    if (!isfinite(energy)) return NAN;
    for (size_t i = 0; i < floats; i++) w->mean[i] = frame[first * floats + i] * scale;
    lock_round(s, w, frame + first * floats, lesser(s->tuning.primer, s->symbols - first), scale);
    double share = 0;
    for (int round = 0; round < s->tuning.lock_rounds; round++) {
        const double before = share;
        share = fmin(lock_round(s, w, frame, s->symbols, scale) / fmax(energy, 1e-30), 1);
        if (fmin(1 - share, share - before) < s->tuning.settled_share) break;
    }
    return share;
}
