/* Suppression of one frame. runtime/estimators/suppress.py is the reference, with lock.py for antennas that jump. */
#pragma once

#include "lock.h"

typedef enum { SUPPRESSED, NOT_FINITE, NOTHING_IN_COMMON, ONLY_REVERSES } Refusal;

/* Where the results go: a frame, its static response, a truth for each antenna, and one number. */
typedef struct {
    float *residual, *response;
    char *own_gains;
    float *mismatch;
} Suppressed;

/* Fits the delay that lays w->mean on the anchor. Sets each antenna's sum along the anchor, and returns their energy as
 * if each antenna were matched on its own. */
static double match_anchor(const Suppression *s, Locking *w, double complex *sums) {
    const int floats = 2 * s->pilots, width = padded(s->antennas);
    double norms[s->antennas];
    memset(w->products, 0, (size_t)floats * width * sizeof(float));
    for (int m = 0; m < s->antennas; m++) {
        const float *known = s->anchor + m * floats, *mean = w->mean + m * floats;
        norms[m] = sqrt(fmax(energy_of(known, floats), 1e-30));
        for (int k = 0; k < s->pilots; k++)
            set_product(w, width, k, m, times(conj(sample_at(known, k)), sample_at(mean, k)) * (1 / norms[m]));
    }
    fit_delays(s, w, width, 1);
    for (int m = 0; m < s->antennas; m++) sums[m] = planar_at(w->sums, width, m) * norms[m];
    return norm_squared(w->sums, width);
}

/* What undoes each antenna's lead over the strongest: wholly if it has a gain of its own, or else by quarter turns. */
static void undo_leads(const Suppression *s, const double complex *sums, const char *own, double complex *turns) {
    int strongest = 0;
    for (int m = 1; m < s->antennas; m++) strongest = square_of(sums[m]) > square_of(sums[strongest]) ? m : strongest;
    for (int m = 0; m < s->antennas; m++) {
        const double lead = carg(times(sums[m], conj(sums[strongest])));
        turns[m] = cexp(CMPLX(0, own[m] ? -lead : -M_PI_2 * rint(lead / M_PI_2)));
    }
}

INLINE void scale_row(float *row, int pilots, double complex factor) {
    for (int k = 0; k < pilots; k++) set_sample(row, k, times(sample_at(row, k), factor));
}

/* Writes the locked frame less its mean, and that mean, with a factor for each pilot that restores timing and level.
 * w->peaks becomes the greatest square of each float over the symbols, with the anchor's RMS as the unit. */
static void subtract_mean(const Suppression *s, Locking *w, const float *frame, const float *restore, Suppressed out) {
    const size_t floats = symbol_floats(s);
    const float unit = 1 / s->anchor_rms;
    float factor[2 * s->pilots], *restrict peaks = memset(w->peaks, 0, floats * sizeof(float));
    add_locked(s, peaks, w->mean, restore, out.response);
    for (size_t i = 0; i < floats; i++) w->reference[i] = -out.response[i];
    for (size_t n = 0; n < (size_t)s->symbols; n++) {
        const float *locks = w->factors + 2 * n * s->pilots;
        float *restrict residual = out.residual + n * floats;
        for (int i = 0; i < 2 * s->pilots; i += 2) {
            factor[i] = locks[i] * restore[i] - locks[i + 1] * restore[i + 1];
            factor[i + 1] = locks[i] * restore[i + 1] + locks[i + 1] * restore[i];
        }
        if (locks[0] || locks[1])
            add_locked(s, w->reference, frame + n * floats, factor, residual);
        else
            memset(residual, 0, floats * sizeof(float));
        for (size_t i = 0; i < floats; i++) {
            const float size = fabsf(residual[i]) * unit;
            peaks[i] = size > peaks[i] ? size : peaks[i];
        }
    }
}

/* Locks a frame, lays it on the anchor and takes its mean away. Returns the share that is static, as `lock_in_common`
 * does. With `jumped`, the antennas are laid on the anchor one by one. */
static double lock_and_subtract(const Suppression *s, Locking *w, const float *frame, int jumped, Suppressed out) {
    const double share = lock_in_common(s, w, frame), entries = s->antennas * s->pilots;
    if (!(share > 0)) return share;
    double complex sums[s->antennas], turns[s->antennas], sum = 0;
    double matched = match_anchor(s, w, sums), magnitudes = 0;
    if (jumped) undo_leads(s, sums, out.own_gains, turns);
    for (int m = 0; m < s->antennas; m++) {
        sum += jumped ? times(sums[m], turns[m]) : sums[m];
        magnitudes += sqrt(square_of(sums[m]));
    }
    if (s->measured) matched = square_of(sum) / entries;
    const double noise = (1 / share - 1) / s->symbols;
    *out.mismatch = 1 - fmin(matched * (1 + noise) / energy_of(w->mean, symbol_floats(s)), 1);

    const double complex gain = cexp(CMPLX(0, -carg(sum))) * (s->anchor_rms * entries / fmax(magnitudes, 1e-30));
    const int width = padded(s->antennas);
    float restore[2 * s->pilots];
    for (int k = 0; k < s->pilots; k++)
        set_sample(restore, k, times(gain, planar_at(w->advances + 2 * k * width, width, 0)));
    subtract_mean(s, w, frame, restore, out);
    for (size_t m = 0; jumped && m < (size_t)s->antennas; m++) {
        scale_row(out.response + 2 * m * s->pilots, s->pilots, turns[m]);
        for (size_t n = 0; n < (size_t)s->symbols; n++)
            scale_row(out.residual + 2 * (n * s->antennas + m) * s->pilots, s->pilots, turns[m]);
    }
    return share;
}

/* One antenna's gain in one symbol, over the common one, less 1. `power` is that antenna's static energy. */
INLINE double complex gain_error(const Suppression *s, Suppressed out, size_t n, size_t m, double power,
                                 double *energy) {
    const size_t floats = 2 * s->pilots;
    return inner(out.response + m * floats, out.residual + (n * s->antennas + m) * floats, floats, energy) / power;
}

INLINE double antenna_power(const Suppression *s, Suppressed out, size_t m) {
    return fmax(energy_of(out.response + 2 * m * s->pilots, 2 * s->pilots), 1e-30 * pow(s->anchor_rms, 2));
}

/* Whether an antenna's gain leaves the others'. Its peaks bound that, and mostly spare the pass over its symbols. */
static int is_jumping(const Suppression *s, const Locking *w, Suppressed out, size_t m) {
    const double power = antenna_power(s, out, m), least = pow(s->tuning.jump, 2) * power;
    if (energy_of(w->peaks + 2 * m * s->pilots, 2 * s->pilots) * pow(s->anchor_rms, 2) <= least) return 0;
    double most = 0, noise = 0;
    for (int n = 0; n < s->symbols; n++) {
        const double along = square_of(gain_error(s, out, n, m, power, &noise)) * power;
        most = fmax(most, along);
        noise -= along;
    }
    noise /= s->symbols * fmax(s->pilots - 1, 1);
    return most > fmax(least, pow(s->tuning.jump_deviations, 2) * noise);
}

/* Copies the frame to w->copy, with each antenna's quarter turns against the strongest one undone. */
static void undo_quarter_turns(const Suppression *s, Locking *w, const float *frame) {
    const size_t floats = 2 * s->pilots, symbol = symbol_floats(s);
    const float *first = frame + first_heard(s, frame) * symbol, scale = scale_for(largest_of(first, symbol));
    for (size_t i = 0; i < s->symbols * symbol; i++) w->copy[i] = frame[i] * scale;
    first = memcpy(w->reference, w->copy + (first - frame), symbol * sizeof(float));
    size_t strongest = 0;
    for (size_t m = floats; m < symbol; m += floats)
        strongest = energy_of(first + m, floats) > energy_of(first + strongest, floats) ? m : strongest;
    for (float *now = w->copy; now < w->copy + s->symbols * symbol; now += symbol) {
        float change[floats];
        for (int k = 0; k < s->pilots; k++)
            set_sample(change, k, times(conj(sample_at(now + strongest, k)), sample_at(first + strongest, k)));
        add_locked(s, memset(w->mean, 0, symbol * sizeof(float)), now, change, w->mean);
        for (size_t m = 0; m < symbol; m += floats) {
            const double complex lead = inner(first + m, w->mean + m, floats, NULL);
            const int is_real = fabs(creal(lead)) >= fabs(cimag(lead));
            scale_row(now + m, s->pilots, is_real ? (creal(lead) < 0 ? -1 : 1) : CMPLX(0, cimag(lead) < 0 ? 1 : -1));
        }
    }
}

/* Writes the locked symbols to w->copy, with each antenna that has a gain of its own brought to the others'. */
static void equalise(const Suppression *s, Locking *w, Suppressed out) {
    const size_t floats = 2 * s->pilots;
    double powers[s->antennas];
    for (int m = 0; m < s->antennas; m++) powers[m] = antenna_power(s, out, m);
    for (size_t n = 0; n < (size_t)s->symbols; n++) {
        double complex gains[s->antennas], shared = 0;
        double weight = 0;
        for (int m = 0; m < s->antennas; m++) {
            gains[m] = 1 + gain_error(s, out, n, m, powers[m], NULL);
            shared += out.own_gains[m] ? 0 : gains[m] * powers[m];
            weight += out.own_gains[m] ? 0 : powers[m];
        }
        shared = weight ? shared / weight : 1;
        for (size_t m = 0; m < (size_t)s->antennas; m++) {
            const size_t at = (n * s->antennas + m) * floats;
            const int is_lost = out.own_gains[m] && square_of(gains[m]) <= pow(s->tuning.least_gain, 2);
            add_multiple(out.response + m * floats, !is_lost, out.residual + at, floats, w->copy + at);
            if (out.own_gains[m]) scale_row(w->copy + at, s->pilots, is_lost ? shared : shared / gains[m]);
        }
    }
}

/* Gains that only reverse are a tag's, with no room behind it. */
static int only_reverses(const Suppression *s, const Locking *w) {
    double complex steps = 0, doubled = 0;
    for (int n = 1; n < s->symbols; n++) {
        double complex step = times(w->gains[n], conj(w->gains[n - 1]));
        step *= 1 / fmax(sqrt(square_of(step)), 1e-30);
        steps += step;
        doubled += times(step, step);
    }
    const double agreement = s->tuning.reversal_agreement * (s->symbols - 1);
    return s->symbols >= s->tuning.reversal_symbols && cabs(steps) < agreement && cabs(doubled) > agreement;
}

static Refusal suppress_frame(const Suppression *s, Locking *w, const float *frame, Suppressed out) {
    memset(out.own_gains, 0, s->antennas);
    double share = lock_and_subtract(s, w, frame, 0, out);
    if (isnan(share)) return NOT_FINITE;
    int jumped = 0, own = 0;
    for (int m = 0; share > 0 && m < s->antennas && !jumped; m++) jumped = is_jumping(s, w, out, m);
    if (jumped) {
        undo_quarter_turns(s, w, frame);
        share = lock_and_subtract(s, w, w->copy, 1, out);
        for (int m = 0; s->pilots >= s->tuning.own_gain_pilots && m < s->antennas; m++)
            own |= out.own_gains[m] = is_jumping(s, w, out, m);
    }
    if (own) {
        equalise(s, w, out);
        share = lock_and_subtract(s, w, w->copy, 1, out);
    }
    if (!jumped && only_reverses(s, w)) return ONLY_REVERSES;
    if (!(share >= s->least_shares[jumped])) return NOTHING_IN_COMMON;
    return SUPPRESSED;
}
