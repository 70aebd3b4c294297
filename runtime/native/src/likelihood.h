/* The search for modes of the exact likelihood. runtime/estimators/likelihood.py is the reference. */
#pragma once

#include <complex.h>

#include "geometry.h"
#include "pool.h"
#include "projection.h"

/* runtime/estimators/tuning.py gives the values, and says what they mean. */
typedef struct {
    int proposed_seeds, scanned_seeds, geometry_steps, symbol_steps, nodes, node_stride;
    double reach, prune_ratio, prune_margin, least_amplitude, least_noise, offset_odds, offset_limit,
        log_amplitude_span, gain_error, gain_doubt, outside_density, outside_scale_m, unseen_evidence,
        detection_factor, coverage;
} Tuning;

typedef struct {
    Tuning tuning;
    Projector projector;
    Dense offset_tests; /* (symbols, 2) to (2, padded trials) */
    const double *offsets;
    int offset_count;
    double spacing;
} Likelihood;

typedef struct {
    double sine, delay, log_evidence, information, amplitude, noise_rms;
    float *signs; /* (frames, symbols) */
    int settled;
} Mode;

typedef struct {
    double amplitude, information, log_evidence, phase, offset;
} Symbols;

/* Frames at unit RMS. Each symbol is padded with zeros to symbol_stride(). */
typedef struct {
    float *samples;
    double *energies;
    int count;
} Group;

enum { FILTERS = 3 }; /* the matched filter, and its slopes over antennas and over pilots */

INLINE int symbol_stride(const Projector *p) { return padded(symbol_floats(p)); }
INLINE double index_variance(int count) { return ((double)count * count - 1) / 12; }
INLINE double stabilised(double a) { return (sqrt(1 + 4 * a * a) - 1) / 2; }
INLINE double log_slope(double a) { return 2 * a * a / sqrt(1 + 4 * a * a); }

/* C's own complex product guards against infinities, at several times the cost. */
INLINE double complex times(double complex a, double complex b) {
    return CMPLX(creal(a) * creal(b) - cimag(a) * cimag(b), creal(a) * cimag(b) + cimag(a) * creal(b));
}

/* exp(j (phase + slope i)), for i counted from the middle of `count`. */
static void phase_ramp(double phase, double slope, int count, double complex *out) {
    double complex step = cexp(CMPLX(0, slope)), value = cexp(CMPLX(0, phase - slope * (count - 1) / 2));
    for (int i = 0; i < count; i++, value = times(value, step)) out[i] = value;
}

static Symbols fit_phase(const Tuning *t, const double complex *matched, int count, double offset, int track_offset,
                         float *signs) {
    double complex aligned[count], squares = 0;
    phase_ramp(0, -2 * offset, count, aligned);
    for (int n = 0; n < count; n++) squares += times(times(matched[n], matched[n]), aligned[n]);
    Symbols fit = {.phase = carg(squares) / 2, .offset = offset};
    for (int step = 0;; step++) {
        double power = 0, drive = 0, certainty = 0, turn = 0, drift = 0, magnitude = 0, tails = 1, log_tails = 0;
        phase_ramp(-fit.phase, -fit.offset, count, aligned);
        for (int n = 0; n < count; n++) {
            aligned[n] = times(aligned[n], matched[n]);
            power += creal(aligned[n]) * creal(aligned[n]);
        }
        if (step == 0) fit.amplitude = sqrt(fmax(power / count - 0.5, t->least_amplitude * t->least_amplitude));
        for (int n = 0; n < count; n++) {
            double x = creal(aligned[n]), argument = 4 * fit.amplitude * fabs(x);
            float tail = argument < 30 ? expf((float)-argument) : 0;
            double sign = signs[n] = copysignf((1 - tail) / (1 + tail), (float)x);
            drive += sign * x;
            certainty += sign * sign / count;
            turn += sign * cimag(aligned[n]);
            drift += sign * cimag(aligned[n]) * (n - (count - 1) / 2.0);
            magnitude += argument / 2;
            tails *= (1.0 + tail) / 2; /* log cosh x = |x| + log((1 + exp(-2|x|)) / 2) */
            if (n % 512 == 511 || n == count - 1) log_tails += log(tails), tails = 1;
        }
        if (step == t->symbol_steps) {
            fit.information = 2 * count * fit.amplitude * fit.amplitude * fmax(certainty, 0.1);
            double width = sqrt(2 * M_PI / fit.information);
            double share = fmin(width / M_PI, 1) *
                           fmin(sqrt(M_PI / count) / log_slope(fit.amplitude) / t->log_amplitude_span, 1);
            if (track_offset)
                share *= t->offset_odds * fmin(width / sqrt(index_variance(count)) / (2 * t->offset_limit), 1);
            fit.log_evidence = magnitude + log_tails - count * fit.amplitude * fit.amplitude + log(share);
            return fit;
        }
        fit.amplitude = fmax(drive / count, t->least_amplitude);
        double curvature = count * fit.amplitude * fmax(certainty, 0.3);
        fit.phase += turn / curvature;
        fit.offset += track_offset * drift / (curvature * index_variance(count));
    }
}

static Symbols fit_symbols(const Likelihood *l, const double complex *matched, float *signs) {
    const int count = l->projector.symbols, trials = padded(l->offset_count);
    float squares[2 * count], tests[2 * trials], drifting_signs[count];
    for (int n = 0; n < count; n++) {
        double complex square = times(matched[n], matched[n]);
        squares[2 * n] = creal(square);
        squares[2 * n + 1] = cimag(square);
    }
    dense(&l->offset_tests, squares, 0, tests, 1, PLAIN);
    for (int i = 0; i < trials; i++) tests[i] = tests[i] * tests[i] + tests[trials + i] * tests[trials + i];
    int likeliest = 0;
    top_indices(tests, l->offset_count, 1, &likeliest);
    Symbols steady = fit_phase(&l->tuning, matched, count, 0, 0, signs);
    Symbols drifting = fit_phase(&l->tuning, matched, count, l->offsets[likeliest], 1, drifting_signs);
    if (!(drifting.log_evidence > steady.log_evidence)) return steady;
    memcpy(signs, drifting_signs, sizeof drifting_signs);
    return drifting;
}

/* Filters are separable. First come (antenna pairs, 4) real weights for a mirrored pair's sum or difference.
 * Then ((plain, sloped), (re, im), padded pilot floats): a real dot product with a row gives that part. */
INLINE int filter_floats(const Projector *p) { return 4 * antenna_pairs(p) + 4 * padded(2 * p->pilots); }

static void build_filters(const Likelihood *l, const Mode *mode, float *filters) {
    const Projector *p = &l->projector;
    const int width = padded(2 * p->pilots);
    double complex by_antenna[p->antennas], by_pilot[p->pilots];
    phase_ramp(0, -2 * M_PI * l->spacing * mode->sine, p->antennas, by_antenna);
    phase_ramp(0, 2 * M_PI * mode->delay, p->pilots, by_pilot);
    for (int m = 0; m < antenna_pairs(p); m++, filters += 4) {
        const double slope = m - (p->antennas - 1) / 2.0;
        const double complex weight = by_antenna[m] * ((slope ? 1 : 0.5) / sqrt(p->antennas * p->pilots));
        filters[0] = creal(weight), filters[1] = cimag(weight);
        filters[2] = slope * creal(weight), filters[3] = slope * cimag(weight);
    }
    memset(filters, 0, 4 * width * sizeof *filters);
    for (int k = 0; k < p->pilots; k++)
        for (int sloped = 0; sloped < 2; sloped++) {
            const double complex weight = by_pilot[k] * (sloped ? k - (p->pilots - 1) / 2.0 : 1);
            float *re = filters + 2 * sloped * width + 2 * k, *im = re + width;
            re[0] = im[1] = creal(weight);
            im[0] = cimag(weight), re[1] = -cimag(weight);
        }
}

/* Adds the pilot filter `filter` of the row a + j b to (re, im). */
INLINE void add_row(vec out[2], const float *filter, int width, vec a, vec b) {
    out[0] += load(filter) * a - load(filter + width) * b;
    out[1] += load(filter + width) * a + load(filter) * b;
}

/* `matched` is (FILTERS, symbols). It may read PAD floats past the frame, and gives them no weight. */
static void apply_filters(const Projector *p, const float *filters, const float *frame, double complex *matched) {
    enum { VECTORS = PAD / LANES };
    const int pairs = antenna_pairs(p), row = 2 * p->pilots, width = padded(row);
    for (int n = 0; n < p->symbols; n++, frame += symbol_stride(p)) {
        vec out[FILTERS][2] = {{{0}}};
        for (int i = 0; i < row; i += PAD) {
            vec rows[VECTORS][4] = {{{0}}};
            const float *first = frame + i, *last = first + (p->antennas - 1) * row;
            for (const float *w = filters; w < filters + 4 * pairs; w += 4, first += row, last -= row)
                UNROLL for (int v = 0; v < VECTORS; v++) {
                    vec a = load(first + v * LANES), b = load(last + v * LANES), sum = a + b, difference = a - b;
                    UNROLL for (int k = 0; k < 4; k++) rows[v][k] += w[k] * (k % 3 ? difference : sum);
                }
            UNROLL for (int v = 0; v < VECTORS; v++) {
                const float *plain = filters + 4 * pairs + i + v * LANES;
                add_row(out[0], plain, width, rows[v][0], rows[v][1]);
                add_row(out[1], plain, width, rows[v][2], rows[v][3]);
                add_row(out[2], plain + 2 * width, width, rows[v][0], rows[v][1]);
            }
        }
        UNROLL for (int f = 0; f < FILTERS; f++) matched[f * p->symbols + n] = CMPLX(vsum(out[f][0]), vsum(out[f][1]));
    }
}

/* Fit the symbols at the mode, then take one scoring step in geometry. */
static void climb(const Likelihood *l, const Group *group, Mode *mode, float *filters) {
    const Projector *p = &l->projector;
    const int symbols = p->symbols, stride = symbol_stride(p), counts[] = {p->antennas, p->pilots};
    const double samples = (double)symbols * p->antennas * p->pilots;
    double gradient[2] = {0}, step[2], moved = 0;
    build_filters(l, mode, filters);
    mode->log_evidence = mode->information = mode->amplitude = mode->noise_rms = 0;
    for (size_t frame = 0; frame < (size_t)group->count; frame++) {
        double complex matched[FILTERS * symbols], rotation[symbols];
        apply_filters(p, filters, group->samples + frame * symbols * stride, matched);
        double energy = group->energies[frame], residual = energy;
        for (int n = 0; n < symbols; n++) residual -= creal(times(matched[n], conj(matched[n])));
        double noise_power = fmax(residual, l->tuning.least_noise * energy) / (samples - symbols);
        double whiten = 1 / sqrt(noise_power), ratio = energy / (samples * noise_power);
        for (int i = 0; i < FILTERS * symbols; i++) matched[i] *= whiten;
        float *signs = mode->signs + frame * symbols;
        Symbols fit = fit_symbols(l, matched, signs);
        phase_ramp(-fit.phase, -fit.offset, symbols, rotation);
        for (int axis = 0; axis < 2; axis++)
            for (int n = 0; n < symbols; n++)
                gradient[axis] += 2 * fit.amplitude * signs[n] * cimag(times(rotation[n], matched[(axis + 1) * symbols + n]));
        mode->log_evidence += fit.log_evidence + samples * (log(ratio) + 1 - ratio);
        mode->information += fit.information;
        mode->amplitude += fit.amplitude / group->count;
        mode->noise_rms += sqrt(noise_power) / group->count;
    }
    for (int axis = 0; axis < 2; axis++) {
        double curvature = mode->information * index_variance(counts[axis]);
        step[axis] = clamp(gradient[axis] / curvature, -2.0 / counts[axis], 2.0 / counts[axis]);
        moved += curvature * step[axis] * step[axis];
    }
    mode->sine += step[0] / (2 * M_PI * l->spacing);
    mode->delay -= step[1] / (2 * M_PI);
    mode->settled = moved < 0.1;
}

static int coincide(const Likelihood *l, const Mode *a, const Mode *b) {
    return fabs(remainder((a->sine - b->sine) * l->spacing, 1)) * l->projector.antennas < 1.0 / 3 &&
           fabs(remainder(a->delay - b->delay, 1)) * l->projector.pilots < 1.0 / 3;
}

/* Sorts the modes, best first, and leaves the distinct ones that matter. Returns their number. */
static int prune_modes(const Likelihood *l, Mode *modes, int count) {
    const Tuning *t = &l->tuning;
    for (int i = 1; i < count; i++) {
        Mode mode = modes[i];
        int slot = i;
        for (; slot > 0 && mode.log_evidence > modes[slot - 1].log_evidence; slot--) modes[slot] = modes[slot - 1];
        modes[slot] = mode;
    }
    int kept = 1;
    for (int i = 1; i < count; i++) {
        int keep = modes[i].log_evidence >= t->prune_ratio * fmax(modes[0].log_evidence, 0) - t->prune_margin;
        for (int other = 0; keep && other < kept; other++) keep = !coincide(l, &modes[i], &modes[other]);
        if (keep) modes[kept++] = modes[i];
    }
    return kept;
}

/* Climbs from each seed, which the team's first thread has just written. `filters` is this thread's own. */
static void find_modes(const Likelihood *l, const Group *group, Mode *modes, int *count, float *filters, Team team) {
    barrier(team);
    for (int step = 0; step < l->tuning.geometry_steps; step++) {
        FOR_SHARED(i, team, *count)
            if (!modes[i].settled) climb(l, group, &modes[i], filters);
        barrier(team);
        if (team.rank == 0) *count = prune_modes(l, modes, *count);
        barrier(team);
    }
}
