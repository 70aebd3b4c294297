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

/* exp(-x) for x >= 0, to a few parts in 10^7 of its value, and 0 beyond 30. */
INLINE vec decay(vec x) {
    const vec power = vmin(x, splat(31)) * -1.44269504f;
    const integers whole = __builtin_convertvector(power - 0.5f, integers);
    const vec f = power - __builtin_convertvector(whole, vec);
    const vec p = 1 + f * (0.69314718f + f * (0.24022651f + f * (0.05550411f + f * (0.00961813f + f * (0.00133336f + f * 0.00015404f)))));
    return (vec)(((integers)p + whole * (1 << 23)) & (x < 30));
}

/* signs = tanh(gain real + shift). Returns the sum of log cosh of the same. `real` is padded to whole vectors. */
static inline double soft_signs(const float *real, float gain, float shift, int count, float *signs) {
    float tails[padded(count)], soft[padded(count)];
    for (int n = 0; n < padded(count); n += LANES) {
        const vec argument = load(real + n) * gain + shift, tail = decay(2 * vabs(argument));
        store(tails + n, tail);
        store(soft + n, (vec)((integers)((1 - tail) / (1 + tail)) | ((integers)argument & INT32_MIN)));
    }
    double sum = 0, product = 1;
    for (int n = 0; n < count; n++) { /* log cosh x = |x| + log((1 + exp(-2|x|)) / 2) */
        signs[n] = soft[n];
        sum += fabs((double)real[n] * gain + shift);
        product *= (1.0 + tails[n]) / 2;
        if (n % 512 == 511 || n == count - 1) sum += log(product), product = 1;
    }
    return sum;
}

/* Fits from a starting carrier offset, which moves only with `drifts`. */
static Symbols fit_phase(const Tuning *t, const double complex *matched, int count, double offset, int drifts,
                         int mean_removed, float *signs) {
    double complex aligned[count], squares = 0;
    float real[padded(count)];
    memset(real, 0, sizeof real);
    if (offset) phase_ramp(0, -2 * offset, count, aligned);
    for (int n = 0; n < count; n++) squares += times(times(matched[n], matched[n]), offset ? aligned[n] : 1);
    Symbols fit = {.phase = carg(squares) / 2, .offset = offset};
    for (int step = 0;; step++) {
        double power = 0, drive = 0, certainty = 0, turn = 0, drift = 0, balance = 0;
        const double complex common = cexp(CMPLX(0, -fit.phase));
        if (fit.offset) phase_ramp(-fit.phase, -fit.offset, count, aligned);
        for (int n = 0; n < count; n++) {
            aligned[n] = times(fit.offset ? aligned[n] : common, matched[n]);
            real[n] = creal(aligned[n]);
            power += creal(aligned[n]) * creal(aligned[n]);
        }
        if (step == 0) fit.amplitude = sqrt(fmax(power / count - 0.5, t->least_amplitude * t->least_amplitude));
        const double square = fit.amplitude * fit.amplitude, mean = fit.lost_mean;
        const double log_cosh = soft_signs(real, 2 * fit.amplitude, 2 * square * mean, count, signs);
        for (int n = 0; n < count; n++) {
            balance += signs[n];
            drive += signs[n] * creal(aligned[n]);
            certainty += signs[n] * signs[n];
            turn += signs[n] * cimag(aligned[n]);
            drift += signs[n] * cimag(aligned[n]) * (n - (count - 1) / 2.0);
        }
        certainty /= count;
        if (step == t->symbol_steps) {
            fit.information = 2 * count * square * fmax(certainty, 0.1) * (1 - mean * mean);
            double width = sqrt(2 * M_PI / fit.information);
            double share = fmin(width / M_PI, 1) *
                           fmin(sqrt(M_PI / count) / log_slope(fit.amplitude) / t->log_amplitude_span, 1);
            if (drifts) share *= t->offset_odds * fmin(width / sqrt(index_variance(count)) / (2 * t->offset_limit), 1);
            fit.log_evidence = log_cosh - count * square * (1 + mean * mean) + log(share);
            return fit;
        }
        if (mean_removed && !drifts) fit.lost_mean = clamp(balance / count, 2.0 / count - 1, 1 - 2.0 / count);
        const double left = 1 - fit.lost_mean * fit.lost_mean;
        fit.amplitude = fmax(drive / (count * left), t->least_amplitude);
        double curvature = count * fit.amplitude * fmax(certainty, 0.3) * left;
        fit.phase += turn / curvature;
        fit.offset += drifts * drift / (curvature * index_variance(count));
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
