/* A tag's symbols, from a matched filter's output. runtime/estimators/symbols.py is the reference. */
#pragma once

#include "geometry.h"
#include "rows.h"

/* runtime/estimators/tuning.py gives the values, and says what they mean. */
typedef struct {
    int proposed_seeds, scanned_seeds, geometry_steps, symbol_steps, nodes, node_stride;
    double reach, prune_ratio, prune_margin, least_amplitude, least_noise, offset_odds, offset_limit,
        log_amplitude_span, gain_error, gain_doubt, outside_density, outside_scale_m, unseen_evidence,
        detection_factor, coverage, least_kept, timing_error, path_margin, slight_path,
        faint_evidence, sure_evidence;
} Tuning;

typedef struct {
    double amplitude, information, log_evidence, phase, offset, lost_mean;
} Symbols;

INLINE double index_variance(int count) { return ((double)count * count - 1) / 12; }
INLINE double stabilised(double a) { return (sqrt(1 + 4 * a * a) - 1) / 2; }
INLINE double log_slope(double a) { return 2 * a * a / sqrt(1 + 4 * a * a); }

INLINE float bit_logit(double same) { return logf((1 - clamp(same, -1, 1) + 1e-5) / (1 + clamp(same, -1, 1) + 1e-5)); }

/* The sum of log cosh(gain real + shift), by log cosh x = |x| + log((1 + exp(-2|x|)) / 2). */
static double sum_log_cosh(const float *real, const float *tails, double gain, double shift, int count) {
    double sum = 0, product = 1;
    for (int n = 0; n < count; n++) {
        sum += fabs(real[n] * gain + shift);
        product *= (1.0 + tails[n]) / 2;
        if (n % 512 == 511 || n == count - 1) sum += log(product), product = 1;
    }
    return sum;
}

/* out = in exp(-j (phase + offset n)), with n counted from the middle. Both are ((re, im), padded count). */
static void turn_back(const float *in, int count, double phase, double offset, float *out) {
    const int width = padded(count);
    const double complex step = offset ? cexp(CMPLX(0, -offset)) : 1;
    double complex leap = 1, start = cexp(CMPLX(0, offset * (count - 1) / 2 - phase));
    vec within[2] = {{0}};
    UNROLL for (int lane = 0; lane < LANES; lane++, leap = times(leap, step)) within[0][lane] = creal(leap), within[1][lane] = cimag(leap);
    for (int n = 0; n < width; n += LANES, start = times(start, leap)) {
        const vec re = within[0] * (float)creal(start) - within[1] * (float)cimag(start);
        const vec im = within[0] * (float)cimag(start) + within[1] * (float)creal(start);
        store(out + n, re * load(in + n) - im * load(in + width + n));
        store(out + width + n, re * load(in + width + n) + im * load(in + n));
    }
}

/* Fits from a starting carrier offset, which moves only with `drifts`. */
static Symbols fit_phase(const Tuning *t, const double complex *matched, int count, double offset, int drifts,
                         int mean_removed, float *signs) {
    const int width = padded(count);
    float given[2 * width], aligned[2 * width], soft[width], tails[width];
    memset(given, 0, sizeof given);
    for (int n = 0; n < count; n++) given[n] = creal(matched[n]), given[width + n] = cimag(matched[n]);
    turn_back(given, count, 0, offset, aligned);
    vec moments[3] = {{0}};
    for (int n = 0; n < width; n += LANES) {
        const vec re = load(aligned + n), im = load(aligned + width + n);
        moments[0] += re * re + im * im, moments[1] += re * re - im * im, moments[2] += 2 * re * im;
    }
    const double complex squares = CMPLX(vsum(moments[1]), vsum(moments[2]));
    const double power = (vsum(moments[0]) + sqrt(square_of(squares))) / 2; /* along the axis that the symbols lie on */
    Symbols fit = {sqrt(fmax(power / count - 0.5, t->least_amplitude * t->least_amplitude)), .phase = carg(squares) / 2, .offset = offset};
    for (int step = 0;; step++) {
        const double square = fit.amplitude * fit.amplitude, mean = fit.lost_mean;
        const double gain = 2 * fit.amplitude, shift = 2 * square * mean;
        vec balance = {0}, drive = {0}, sure = {0}, turn = {0}, drift = {0};
        turn_back(given, count, fit.phase, fit.offset, aligned);
        for (int n = 0; n < width; n += LANES) {
            const vec re = load(aligned + n), im = load(aligned + width + n), index = counting(n);
            const vec argument = re * (float)gain + (float)shift, tail = decay(2 * vabs(argument));
            const integers tanh = (integers)((1 - tail) / (1 + tail)) | ((integers)argument & INT32_MIN);
            const vec sign = (vec)(tanh & (index < (float)count));
            store(tails + n, tail);
            store(soft + n, sign);
            balance += sign, drive += sign * re, sure += sign * sign;
            turn += sign * im, drift += sign * im * (index - (count - 1) / 2.0f);
        }
        const double certainty = vsum(sure) / count;
        if (step == t->symbol_steps) {
            fit.information = 2 * count * square * fmax(certainty, 0.1) * (1 - mean * mean);
            double spread = sqrt(2 * M_PI / fit.information);
            double share = fmin(spread / M_PI, 1) *
                           fmin(sqrt(M_PI / count) / log_slope(fit.amplitude) / t->log_amplitude_span, 1);
            if (drifts) share *= t->offset_odds * fmin(spread / sqrt(index_variance(count)) / (2 * t->offset_limit), 1);
            fit.log_evidence = sum_log_cosh(aligned, tails, gain, shift, count) - count * square * (1 + mean * mean) + log(share);
            memcpy(signs, soft, count * sizeof *signs);
            return fit;
        }
        if (mean_removed && !drifts) fit.lost_mean = clamp(vsum(balance) / (double)count, 2.0 / count - 1, 1 - 2.0 / count);
        const double left = 1 - fit.lost_mean * fit.lost_mean;
        fit.amplitude = fmax(vsum(drive) / (count * left), t->least_amplitude);
        double curvature = count * fit.amplitude * fmax(certainty, 0.3) * left;
        fit.phase += vsum(turn) / curvature;
        fit.offset += drifts * vsum(drift) / (curvature * index_variance(count));
    }
}

/* Whether the symbols are not plainly those of one tag with a mixed payload. leftover.py is the reference. */
static inline int is_odd(const Tuning *t, const Symbols *fit, const double complex *matched, const float *signs, int count, int suppressed) {
    double complex rotation[count];
    double misfit = 0, balance = 0, same = 0, squares = 0, cubes = 0;
    phase_ramp(-fit->phase, -fit->offset, count, rotation);
    for (int n = 0; n < count; n++) {
        const double complex aligned = times(matched[n], rotation[n]);
        const double x = creal(aligned);
        misfit += square_of(aligned - fit->amplitude * ((signs[n] > 0) - (signs[n] < 0) - fit->lost_mean));
        balance += signs[n], squares += x * x, cubes += x * x * x;
        same += n ? signs[n] * signs[n - 1] : 0;
    }
    if (misfit / count > 1 + 4.5 / sqrt(count) + 0.1 * fit->amplitude * fit->amplitude) return 1;
    if (!suppressed) return fabs(balance) > 0.6 * count;
    const double most_skewness = fit->log_evidence > t->faint_evidence ? 0.8 : 1.3;
    return fabs(cubes) * sqrt(count) > most_skewness * squares * sqrt(squares) || same > 0.6 * (count - 1);
}
