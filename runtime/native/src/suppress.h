/* Suppression of a frame whose antennas share one clock. runtime/frontend/suppress.py is the reference, and takes the
 * frames that this passes over: those with jumps, a weak or unexpected static response, or samples that are not finite. */
#pragma once

#include "arena.h"
#include "layers.h"
#include "rows.h"

typedef struct {
    int symbols, antennas, pilots, trials, measured, primer;
    const int *offsets;  /* each pilot's, from the first */
    Dense tests;         /* (pilots, 2) to (2, padded trials): the sums over pilots at each trial delay */
    const float *turns;  /* (trials, 2): what undoes each trial delay between neighbouring offsets */
    const float *anchor; /* (antennas, pilots, 2): the known static response, at unit RMS */
    double anchor_rms, same_room, jump, settled_share, least_share;
} Suppression;

typedef struct {
    float *products, *factors, *kept; /* (rows, pilots, 2), for symbols or antennas */
    float *spectra;            /* (rows, 2, padded trials) */
    float *gains;              /* (rows, 2) */
    float *reference, *mean, *squares, *scaled; /* each one symbol */
} Locking;

static inline void locking_allocate(Locking *w, const Suppression *s, Arena *arena) {
    const size_t rows = padded(s->symbols > s->antennas ? s->symbols : s->antennas), floats = 2 * s->antennas * s->pilots;
    TAKE(arena, w->products, rows * 2 * s->pilots);
    TAKE(arena, w->factors, rows * 2 * s->pilots);
    TAKE(arena, w->kept, rows * 2 * s->pilots);
    TAKE(arena, w->spectra, rows * s->tests.outputs);
    TAKE(arena, w->gains, rows * 2);
    TAKE(arena, w->reference, floats);
    TAKE(arena, w->mean, floats);
    TAKE(arena, w->squares, floats);
    TAKE(arena, w->scaled, floats);
}

/* out[k] = the sum over antennas of conj(reference) symbol. */
INLINE void correlate(const Suppression *s, const float *reference, const float *symbol, float *out) {
    const int row = 2 * s->pilots, end = s->antennas * row;
    int i = 0;
    for (; i + 4 * LANES <= row; i += 4 * LANES) {
        vec plain[4] = {{0}}, crossed[4] = {{0}};
        for (int m = i; m < end; m += row)
            UNROLL for (int v = 0; v < 4; v++) {
                const vec r = load(reference + m + v * LANES), x = load(symbol + m + v * LANES);
                plain[v] += r * x, crossed[v] += r * swapped(x);
            }
        UNROLL for (int v = 0; v < 4; v++) {
            const vec re = plain[v] + swapped(plain[v]), im = swapped(crossed[v]) - crossed[v];
            store(out + i + v * LANES, (re * (1 + alternating()) + im * (1 - alternating())) * 0.5f);
        }
    }
    for (; i + LANES <= row; i += LANES) {
        vec plain = {0}, crossed = {0};
        for (int m = i; m < end; m += row) plain += load(reference + m) * load(symbol + m), crossed += load(reference + m) * swapped(load(symbol + m));
        store(out + i, ((plain + swapped(plain)) * (1 + alternating()) + (swapped(crossed) - crossed) * (1 - alternating())) * 0.5f);
    }
    for (; i < row; i += 2) {
        double complex sum = 0;
        for (int m = i; m < end; m += row) sum += times(conj(sample_at(reference + m, 0)), sample_at(symbol + m, 0));
        set_sample(out + i, 0, sum);
    }
}

/* Complex values for LANES rows at once. */
typedef struct {
    vec re, im;
} Lanes;

INLINE Lanes product_of(Lanes a, Lanes b) { return (Lanes){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

/* exp(j angle), for |angle| up to about 0.4. */
INLINE Lanes small_turn(vec angle) {
    const vec x = angle * angle;
    return (Lanes){1 - x * (0.5f - x * (1 / 24.0f - x * (1 / 720.0f))), angle * (1 - x * (1 / 6.0f - x * (1 / 120.0f - x * (1 / 5040.0f))))};
}

INLINE int best_trial(const Suppression *s, const float *power) {
    int best = 0;
    for (int t = 1; t < s->trials; t++) best = power[t] > power[best] ? t : best;
    return best;
}

/* For each row of `products`, finds the delay that gives its sum over pilots most power. With `together`, one delay
 * serves every row. Writes the sum to `gains`, and what undoes the delay to `factors`. */
static void fit_delays(const Suppression *s, Locking *w, int rows, int together) {
    const int pilots = s->pilots, half = s->tests.outputs / 2, blocks = (rows + LANES - 1) / LANES;
    const float middle = s->offsets[pilots - 1] / 2.0f, limit = M_PI / s->trials;
    Lanes turn[blocks];
    dense(&s->tests, w->products, 2 * pilots, w->spectra, rows, PLAIN);
    for (int r = rows - 1; r >= 0; r--)
        for (int t = 0; t < half; t += LANES) {
            float *re = w->spectra + 2 * r * half + t;
            const vec later = together && r < rows - 1 ? load(re + 2 * half) : splat(0);
            store(re, load(re) * load(re) + load(re + half) * load(re + half) + later);
        }
    for (int r = 0, best = 0; r < blocks * LANES; r++) {
        if (r < (together ? 1 : rows)) best = best_trial(s, w->spectra + 2 * r * half);
        turn[r / LANES].re[r % LANES] = s->turns[2 * best], turn[r / LANES].im[r % LANES] = s->turns[2 * best + 1];
    }
    Lanes *columns = (Lanes *)w->factors; /* (blocks, pilots), until the factors take its place */
    for (int r = 0; r < blocks * LANES; r++)
        for (int k = 0; k < pilots; k++) {
            Lanes *z = &columns[r / LANES * pilots + k];
            z->re[r % LANES] = r < rows ? w->products[2 * (r * pilots + k)] : 0;
            z->im[r % LANES] = r < rows ? w->products[2 * (r * pilots + k) + 1] : 0;
        }
    for (int step = 0; step < 4; step++) {
        vec slopes[blocks], bends[blocks], slope = {0}, bend = {0};
        for (int b = 0; b < blocks; b++) {
            Lanes power = {splat(1), splat(0)}, sums[3] = {{{0}}};
            for (int k = 0, offset = 0; k < pilots; k++) {
                for (; offset < s->offsets[k]; offset++) power = product_of(power, turn[b]);
                const Lanes term = product_of(columns[b * pilots + k], power);
                const float index = offset - middle, weights[] = {1, index, index * index};
                UNROLL for (int i = 0; i < 3; i++) sums[i].re += weights[i] * term.re, sums[i].im += weights[i] * term.im;
            }
            slope += slopes[b] = sums[0].im * sums[1].re - sums[0].re * sums[1].im;
            bend += bends[b] = sums[0].re * sums[2].re + sums[0].im * sums[2].im - sums[1].re * sums[1].re - sums[1].im * sums[1].im;
        }
        for (int b = 0; b < blocks; b++) {
            const vec move = together ? splat(vsum(slope) / fmaxf(vsum(bend), 1e-30f)) : slopes[b] / vmax(bends[b], splat(1e-30f));
            const Lanes moved = product_of(turn[b], small_turn(vmax(vmin(move, splat(limit)), splat(-limit))));
            const vec unit = 1.5f - 0.5f * (moved.re * moved.re + moved.im * moved.im);
            turn[b] = (Lanes){moved.re * unit, moved.im * unit};
        }
    }
    for (int b = 0; b < blocks; b++) {
        Lanes power = {splat(1), splat(0)}, sum = {{0}}, powers[pilots];
        for (int k = 0, offset = 0; k < pilots; k++) {
            for (; offset < s->offsets[k]; offset++) power = product_of(power, turn[b]);
            const Lanes term = product_of(columns[b * pilots + k], powers[k] = power);
            sum.re += term.re, sum.im += term.im;
        }
        for (int lane = 0, r = b * LANES; lane < LANES; lane++, r++) {
            w->gains[2 * r] = sum.re[lane], w->gains[2 * r + 1] = sum.im[lane];
            for (int k = 0; k < pilots; k++) w->factors[2 * (r * pilots + k)] = powers[k].re[lane], w->factors[2 * (r * pilots + k) + 1] = powers[k].im[lane];
        }
    }
}

/* A factor for each pilot, as the two vectors that multiply a row and its swapped self. */
INLINE void split_factor(const float *factor, vec *plain, vec *crossed) {
    const vec f = load(factor), g = swapped(f), odd = (1 - alternating()) * 0.5f, even = 1 - odd;
    *plain = f * even + g * odd, *crossed = f * odd - g * even;
}

/* Locks the first `count` symbols to w->reference, which has unit RMS. Leaves their mean, on the same scale, in w->mean,
 * and the mean of their squares in w->squares. `scale` brings the frame to about unit RMS. */
static void lock_symbols(const Suppression *s, Locking *w, const float *frame, int count, float scale) {
    const int row = 2 * s->pilots, floats = s->antennas * row;
    for (int i = 0; i < floats; i++) w->scaled[i] = w->reference[i] * scale;
    for (int n = 0; n < count; n++) correlate(s, w->scaled, frame + (size_t)n * floats, w->products + n * row);
    fit_delays(s, w, count, 0);
    for (int n = 0; n < count; n++) {
        const double complex gain = sample_at(w->gains, n), inverse = conj(gain) * (scale * (floats / 2) / square_of(gain));
        const float re = creal(inverse), im = cimag(inverse);
        for (float *f = w->factors + n * row; f < w->factors + (n + 1) * row; f += 2) {
            const float a = f[0], b = f[1];
            f[0] = a * re - b * im, f[1] = a * im + b * re;
        }
    }
    memset(w->mean, 0, floats * sizeof(float)), memset(w->squares, 0, floats * sizeof(float));
    for (int n = 0; n < count; n += 4) {
        const int rows = lesser(4, count - n);
        int i = 0;
        for (; rows == 4 && i + LANES <= row; i += LANES) {
            vec plain[4], crossed[4];
            UNROLL for (int r = 0; r < 4; r++) split_factor(w->factors + (n + r) * row + i, &plain[r], &crossed[r]);
            for (int m = i; m < floats; m += row) {
                vec sum = load(w->mean + m), squares = load(w->squares + m);
                UNROLL for (int r = 0; r < 4; r++) {
                    const vec x = load(frame + (size_t)(n + r) * floats + m), y = x * plain[r] + swapped(x) * crossed[r];
                    sum += y, squares += y * y;
                }
                store(w->mean + m, sum), store(w->squares + m, squares);
            }
        }
        for (; i < row; i += 2)
            for (int r = n; r < n + rows; r++)
                for (int m = i; m < floats; m += row) {
                    const double complex y = times(sample_at(frame + (size_t)r * floats + m, 0), sample_at(w->factors + r * row + i, 0));
                    w->mean[m] += creal(y), w->mean[m + 1] += cimag(y), w->squares[m] += square_of(y);
                }
    }
    for (int i = 0; i < floats; i++) w->mean[i] *= 1.0f / count, w->squares[i] *= 1.0f / count;
}

INLINE double energy_of(const float *row, int floats) { return creal(inner(row, row, floats, NULL)); }

INLINE double sum_of(const float *values, int count) {
    vec sums = {0};
    int i = 0;
    for (; i + LANES <= count; i += LANES) sums += load(values + i);
    double sum = vsum(sums);
    for (; i < count; i++) sum += values[i];
    return sum;
}

/* Whether some antenna varies more than the quietest, by more than a tag or chance could make it. */
static int may_jump(const Suppression *s, const Locking *w) {
    const int row = 2 * s->pilots;
    double power[s->antennas], variance[s->antennas], least = INFINITY;
    for (int m = 0; m < s->antennas; m++) {
        power[m] = energy_of(w->mean + m * row, row);
        least = fmin(least, variance[m] = sum_of(w->squares + m * row, row) - power[m]);
    }
    for (int m = 0; m < s->antennas; m++)
        if (variance[m] - least > s->jump * s->jump / 8 * power[m] + 10 / sqrt(s->symbols * s->pilots) * least) return 1;
    return 0;
}

/* Whether one suppressed symbol shows an antenna's gain to be off. This finds jumps that all the antennas make alike. */
static int gain_is_off(const Suppression *s, const float *residual, const float *response) {
    const int row = 2 * s->pilots;
    for (int m = 0; m < s->antennas; m++) {
        double energy = 0;
        const double power = energy_of(response + m * row, row), along = square_of(inner(response + m * row, residual + m * row, row, &energy)) / power;
        if (along > s->jump * s->jump / 4 * power && along > 20 * (energy - along) / s->pilots) return 1;
    }
    return 0;
}

/* Writes the suppressed frame, its static response and that response's mismatch, and returns 1; or passes, with 0. */
static int suppress_frame(const Suppression *s, Locking *w, const float *frame, float *out, float *response, float *mismatch) {
    const int row = 2 * s->pilots, floats = s->antennas * row, entries = floats / 2;
    const double level = sqrt(energy_of(frame, floats) / entries);
    if (!(level > 1e-15 && level < 1e15)) return 0;
    for (int i = 0; i < floats; i++) w->mean[i] = frame[i] * (float)(1 / level);
    double share = 0;
    /* A noisy reference leaves a trace along the static response, which one more round removes. */
    for (int round = 0; round < 3 && (round < 2 || share < s->settled_share); round++) {
        const float unit = sqrt(entries / energy_of(w->mean, floats));
        for (int i = 0; i < floats; i++) w->reference[i] = w->mean[i] * unit;
        lock_symbols(s, w, frame, round ? s->symbols : s->primer, 1 / level);
        share = energy_of(w->mean, floats) / sum_of(w->squares, floats);
    }
    if (!(share > s->least_share) || may_jump(s, w)) return 0;

    /* Gains that only reverse are a tag's, with no room behind it. */
    double complex steps = 0, doubled = 0;
    for (int n = 1; n < s->symbols; n++) {
        double complex step = times(sample_at(w->gains, n), conj(sample_at(w->gains, n - 1)));
        step /= sqrt(square_of(step));
        steps += step, doubled += times(step, step);
    }
    if (cabs(doubled) > 0.7 * (s->symbols - 1) && cabs(steps) < 0.85 * (s->symbols - 1)) return 0;

    float *factors = memcpy(w->kept, w->factors, s->symbols * row * sizeof(float)), restore[row];
    double known[s->antennas], magnitudes = 0, matched = 0;
    for (int m = 0; m < s->antennas; m++) {
        known[m] = sqrt(fmax(energy_of(s->anchor + m * row, row), 1e-30));
        const float scale = 1 / known[m], *a = s->anchor + m * row, *b = w->mean + m * row;
        for (int i = 0; i < row; i += 2) {
            w->products[m * row + i] = (a[i] * b[i] + a[i + 1] * b[i + 1]) * scale;
            w->products[m * row + i + 1] = (a[i] * b[i + 1] - a[i + 1] * b[i]) * scale;
        }
    }
    fit_delays(s, w, s->antennas, 1);
    double complex sum = 0;
    for (int m = 0; m < s->antennas; m++) {
        const double complex gain = sample_at(w->gains, m);
        sum += gain * known[m], magnitudes += sqrt(square_of(gain)) * known[m], matched += square_of(gain);
    }
    if (s->measured) matched = square_of(sum) / entries;
    const double fit = fmin(matched / energy_of(w->mean, floats) / fmax(1 - (1 / share - 1) / s->symbols, 0.1), 1);
    if (!(magnitudes > 0) || (s->measured && fit < s->same_room)) return 0;
    *mismatch = 1 - fit;
    const double complex gain = cexp(CMPLX(0, -carg(sum))) * (s->anchor_rms * entries / magnitudes);
    for (int k = 0; k < s->pilots; k++) set_sample(restore, k, times(gain, sample_at(w->factors, k)));

    for (int m = 0; m < floats; m += row)
        for (int i = 0; i < row; i += 2) {
            response[m + i] = w->mean[m + i] * restore[i] - w->mean[m + i + 1] * restore[i + 1];
            response[m + i + 1] = w->mean[m + i] * restore[i + 1] + w->mean[m + i + 1] * restore[i];
        }
    for (int n = 0; n < s->symbols; n++) {
        const float *symbol = frame + (size_t)n * floats;
        float *factor = factors + n * row, *to = out + (size_t)n * floats;
        for (int i = 0; i < row; i += 2) {
            const float a = factor[i], b = factor[i + 1];
            factor[i] = a * restore[i] - b * restore[i + 1], factor[i + 1] = a * restore[i + 1] + b * restore[i];
        }
        int i = 0;
        for (; i + 4 * LANES <= row; i += 4 * LANES) {
            vec plain[4], crossed[4];
            UNROLL for (int v = 0; v < 4; v++) split_factor(factor + i + v * LANES, &plain[v], &crossed[v]);
            for (int m = i; m < floats; m += row)
                UNROLL for (int v = 0; v < 4; v++) {
                    const vec x = load(symbol + m + v * LANES);
                    store(to + m + v * LANES, x * plain[v] - load(response + m + v * LANES) + swapped(x) * crossed[v]);
                }
        }
        for (; i + LANES <= row; i += LANES) {
            vec plain, crossed;
            split_factor(factor + i, &plain, &crossed);
            for (int m = i; m < floats; m += row) store(to + m, load(symbol + m) * plain - load(response + m) + swapped(load(symbol + m)) * crossed);
        }
        for (; i < row; i += 2)
            for (int m = i; m < floats; m += row)
                set_sample(to + m, 0, times(sample_at(symbol + m, 0), sample_at(factor + i, 0)) - sample_at(response + m, 0));
    }
    for (int n = 0; n < s->symbols; n += (s->symbols + 2) / 3)
        if (gain_is_off(s, out + (size_t)n * floats, response)) return 0;
    return 1;
}
