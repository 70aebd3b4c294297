/* A tag's symbols, from a matched filter's output. runtime/estimators/separate/symbols.py is the reference.
 * `matched` is a planar vector of `count` symbols, and `signs` is padded as it is. */
#pragma once

#include "planar.h"
#include "tuning.h"

typedef struct {
    double amplitude, phase, cfo, lost_mean, certainty, log_evidence;
} Symbols;

typedef struct {
    int count, mean_removed;
    const float *cfo_tests; /* planar (count, 2 count) */
} SymbolFit;

typedef enum { TWO_POINTS, STEADY, IRREGULAR } Constellation;

INLINE double stabilised(double a) { return (sqrt(1 + 4 * a * a) - 1) / 2; }
INLINE double log_slope(double a) { return 2 * a * a / sqrt(1 + 4 * a * a); }
INLINE vec time_from(int n, int count) { return counting(n) - (count - 1) / 2.0f; }
INLINE vec with_sign_of(vec magnitude, vec x) { return (vec)((integers)magnitude | ((integers)x & INT32_MIN)); }

/* out = in exp(-j (phase + cfo n)), with n counted from the middle. */
static void turn_back(const float *in, int count, double phase, double cfo, float *out) {
    const int width = padded(count);
    vec re, im;
    vturn((float)phase + (float)cfo * time_from(0, count), &re, &im);
    for (int n = 0; n < width; n += LANES) {
        if (n && cfo) vturn((float)phase + (float)cfo * time_from(n, count), &re, &im);
        store(out + n, re * load(in + n) + im * load(in + width + n));
        store(out + width + n, re * load(in + width + n) - im * load(in + n));
    }
}

/* The phase from the squared symbols, and the amplitude and the lost mean from the moments of the real parts. */
static Symbols first_guess(const Tuning *t, const float *matched, int count, double cfo, int lopsided) {
    const int width = padded(count);
    float aligned[2 * width];
    vec along = {0}, across = {0}, squares = {0}, cubes = {0};
    turn_back(matched, count, 0, cfo, aligned);
    for (int n = 0; n < width; n += LANES) {
        const vec re = load(aligned + n), im = load(aligned + width + n);
        along += re * re - im * im;
        across += 2 * re * im;
    }
    const double phase = atan2f(vsum(across), vsum(along)) / 2;
    turn_back(matched, count, phase, cfo, aligned);
    for (int n = 0; n < width; n += LANES) {
        const vec re = load(aligned + n);
        squares += re * re;
        cubes += re * re * re;
    }
    const double variance = fmax(vsum(squares) / count - 0.5, t->least_amplitude * t->least_amplitude);
    const double skewness = lopsided ? vsum(cubes) / count / (variance * sqrt(variance)) : 0;
    const double mean = clamp(-skewness / sqrt(4 + skewness * skewness), 2.0 / count - 1, 1 - 2.0 / count);
    return (Symbols){sqrt(variance / (1 - mean * mean)), phase, cfo, mean};
}

/* What it costs to integrate out each fitted value: the width of its peak, over that of its prior. */
static double occam_factor(const Tuning *t, const Symbols *fit, int count, int drifts, int lopsided) {
    const double information = count * fit->amplitude * fit->amplitude * fit->certainty;
    const double phase_width = sqrt(M_PI / (information * (1 - fit->lost_mean * fit->lost_mean)));
    double share = fmin(phase_width / M_PI, 1) * (lopsided ? t->lopsided_odds : 1);
    share *= fmin(sqrt(M_PI / count) / (log_slope(fit->amplitude) * t->log_amplitude_span), 1);
    const double offset_width = phase_width / sqrt(((double)count * count - 1) / 12);
    return drifts ? share * t->cfo_odds * fmin(offset_width / (2 * t->cfo_limit), 1) : share;
}

/* With the carrier offset known closely, or known to be 0. */
static Symbols fit_from_cfo(const Tuning *t, const SymbolFit *s, const float *matched, double cfo, int lopsided,
                            float *signs) {
    const int count = s->count, width = padded(count), drifts = cfo != 0;
    float aligned[2 * width];
    Symbols fit = first_guess(t, matched, count, cfo, lopsided);
    for (int step = 0;; step++) {
        const double power = fit.amplitude * fit.amplitude, lean = lopsided ? atanh(fit.lost_mean) : 0;
        const float gain = 2 * fit.amplitude, shift = 2 * power * fit.lost_mean + lean;
        const int last = step == t->symbol_steps;
        vec balance = {0}, drive = {0}, sure = {0}, turn = {0}, drift = {0}, log_cosh = {0};
        turn_back(matched, count, fit.phase, fit.cfo, aligned);
        for (int n = 0; n < width; n += LANES) {
            const integers within = counting(n) < (float)count;
            const vec re = load(aligned + n), im = load(aligned + width + n), argument = gain * re + shift;
            const vec tail = decay(2 * vabs(argument));
            const vec sign = vselect(within, with_sign_of((1 - tail) / (1 + tail), argument), splat(0));
            store(signs + n, sign);
            balance += sign;
            drive += sign * re;
            sure += sign * sign;
            turn += sign * im;
            drift += sign * im * time_from(n, count);
            if (last) log_cosh += vselect(within, vabs(argument) + vlog(1 + tail), splat(0));
        }
        fit.certainty = fmax(vsum(sure) / count, t->least_certainty);
        if (last) {
            const double expected = (lean ? log(2 * cosh(lean)) : M_LN2) + power * (1 + fit.lost_mean * fit.lost_mean);
            fit.log_evidence = vsum(log_cosh) - count * expected + log(occam_factor(t, &fit, count, drifts, lopsided));
            return fit;
        }
        const double mean = clamp(vsum(balance) / count, 2.0 / count - 1, 1 - 2.0 / count);
        fit.lost_mean = s->mean_removed && !drifts ? mean : 0;
        const double left = count * (1 - fit.lost_mean * fit.lost_mean);
        fit.amplitude = fmax(vsum(drive) / left, t->least_amplitude);
        const double curvature = left * fit.amplitude * fit.certainty;
        fit.phase += vsum(turn) / curvature;
        fit.cfo += drifts * vsum(drift) / (curvature * ((double)count * count - 1) / 12);
    }
}

static inline double likeliest_offset(const Tuning *t, const SymbolFit *s, const float *matched) {
    const int count = s->count, width = padded(count), trials = 2 * count, row = padded(trials);
    float squares[2 * width], tests[2 * row];
    for (int n = 0; n < width; n += LANES) {
        const vec re = load(matched + n), im = load(matched + width + n);
        store(squares + n, re * re - im * im);
        store(squares + width + n, 2 * re * im);
    }
    multiply((Matrix){squares, 0, 1, width}, 1, count, s->cfo_tests, row, tests, 0);
    int best = 0;
    double most = 0;
    for (int i = 0; i < trials; i++) {
        const double power = square_of(CMPLX(tests[i], tests[row + i]));
        best = power > most ? i : best;
        most = power > most ? power : most;
    }
    return t->cfo_limit * (2.0 * best / (trials - 1) - 1);
}

/* The likeliest of a steady carrier, a drifting one and, after suppression, a payload that is mostly one sign. */
static inline Symbols fit_symbols(const Tuning *t, const SymbolFit *s, const float *matched, float *signs) {
    float other_signs[padded(s->count)];
    Symbols best = fit_from_cfo(t, s, matched, 0, 0, signs);
    for (int lopsided = 0; lopsided <= s->mean_removed; lopsided++) {
        const double cfo = lopsided ? 0 : likeliest_offset(t, s, matched);
        const Symbols other = fit_from_cfo(t, s, matched, cfo, lopsided, other_signs);
        if (!(other.log_evidence > best.log_evidence)) continue;
        best = other;
        memcpy(signs, other_signs, sizeof other_signs);
    }
    return best;
}

/* What multiplies the tag's channel in each symbol. */
static inline void write_waveform(const Symbols *fit, const float *signs, int count, float *waveform) {
    float real[2 * padded(count)];
    memset(real, 0, sizeof real);
    for (int n = 0; n < count; n++) real[n] = signs[n] - fit->lost_mean;
    turn_back(real, count, -fit->phase, -fit->cfo, waveform);
}

static inline Constellation constellation_of(const Tuning *t, const Symbols *fit, const float *matched,
                                             const float *signs, int count) {
    const int width = padded(count);
    const double power = fit->amplitude * fit->amplitude, chance = t->deviations / sqrt(count);
    float aligned[2 * width], lowest = INFINITY, highest = -INFINITY;
    double sum = 0, along = 0, across = 0;
    turn_back(matched, count, fit->phase, fit->cfo, aligned);
    for (int n = 0; n < count; n++) {
        const double error = aligned[n] - fit->amplitude * ((signs[n] > 0) - (signs[n] < 0) - fit->lost_mean);
        sum += aligned[n];
        along += error * error / count;
        across += aligned[width + n] * aligned[width + n] / count;
        lowest = aligned[n] < lowest ? aligned[n] : lowest;
        highest = aligned[n] > highest ? aligned[n] : highest;
    }
    const int likelier = sum * sum / count > fit->log_evidence + t->steady_margin;
    if (likelier && 4 * fit->amplitude * (sum > 0 ? lowest : -highest) > -t->steady_margin) return STEADY;
    if (along > 0.5 + chance * M_SQRT1_2 + t->error_along * power) return IRREGULAR;
    return along + across < 1 + chance + t->error_in_all * power ? TWO_POINTS : IRREGULAR;
}
