/* The search for modes of the exact likelihood. runtime/estimators/likelihood.py is the reference. */
#pragma once

#include "pool.h"
#include "projection.h"
#include "symbols.h"

typedef struct {
    Tuning tuning;
    Projector projector;
    Dense offset_tests; /* (symbols, 2) to (2, padded trials) */
    const double *offsets;
    const double *pilot_indices; /* about their mean */
    int offset_count, pilot_span, suppressed;
    double spacing, pilot_variance;
} Likelihood;

typedef struct {
    double sine, delay, log_evidence, information[2], amplitude, noise_rms;
    float *signs;  /* (frames, symbols) */
    Symbols *fits; /* (frames) */
    double complex *matched; /* (frames, FILTERS, symbols), from the latest climb */
    int settled;
} Mode;

/* Frames at unit RMS. Each symbol is padded with zeros to symbol_stride(). */
typedef struct {
    float *samples;
    float *removed; /* (frames, 2) symbols: the directions that suppression fitted away */
    double *energies;
    int count;
} Group;

enum { FILTERS = 3 }; /* the matched filter, and its slopes over antennas and over pilots */

INLINE int symbol_stride(const Projector *p) { return padded(symbol_floats(p)); }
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
    Symbols steady = fit_phase(&l->tuning, matched, count, 0, 0, l->suppressed, signs);
    Symbols drifting = fit_phase(&l->tuning, matched, count, l->offsets[likeliest], 1, l->suppressed, drifting_signs);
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
    if (l->pilot_span == p->pilots) phase_ramp(0, 2 * M_PI * mode->delay, p->pilots, by_pilot);
    else for (int k = 0; k < p->pilots; k++) by_pilot[k] = cexp(CMPLX(0, 2 * M_PI * mode->delay * l->pilot_indices[k]));
    for (int m = 0; m < antenna_pairs(p); m++, filters += 4) {
        const double slope = m - (p->antennas - 1) / 2.0;
        const double complex weight = by_antenna[m] * ((slope ? 1 : 0.5) / sqrt(p->antennas * p->pilots));
        filters[0] = creal(weight), filters[1] = cimag(weight);
        filters[2] = slope * creal(weight), filters[3] = slope * cimag(weight);
    }
    memset(filters, 0, 4 * width * sizeof *filters);
    for (int k = 0; k < p->pilots; k++)
        for (int sloped = 0; sloped < 2; sloped++) {
            const double complex weight = by_pilot[k] * (sloped ? l->pilot_indices[k] : 1);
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

/* `matched` is (FILTERS, `stride`). It may read PAD floats past the frame, and gives them no weight. */
static void apply_filters(const Projector *p, const float *filters, const float *frame, int symbols, double complex *matched,
                          int stride) {
    enum { VECTORS = PAD / LANES };
    const int pairs = antenna_pairs(p), row = 2 * p->pilots, width = padded(row);
    for (int n = 0; n < symbols; n++, frame += symbol_stride(p)) {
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
        UNROLL for (int f = 0; f < FILTERS; f++) matched[f * stride + n] = CMPLX(vsum(out[f][0]), vsum(out[f][1]));
    }
}

/* How much of a path suppression took: the path's filters on the two directions that were fitted away. */
typedef struct {
    double complex u[FILTERS], v[FILTERS];
    double across, extra;
} Loss;

static Loss loss_of(const Likelihood *l, const float *filters, const Group *group, size_t frame) {
    Loss loss = {.across = 1};
    if (!l->suppressed) return loss;
    double complex both[2 * FILTERS];
    apply_filters(&l->projector, filters, group->removed + 2 * frame * symbol_stride(&l->projector), 2, both, 2);
    for (int f = 0; f < FILTERS; f++) loss.u[f] = both[2 * f], loss.v[f] = both[2 * f + 1];
    const double across = fmax(1 - square_of(loss.u[0]), l->tuning.least_kept);
    loss.across = 1 / sqrt(across);
    loss.extra = (1 / sqrt(fmax(across - square_of(loss.v[0]), l->tuning.least_kept)) - loss.across) / (square_of(loss.v[0]) + 1e-30);
    return loss;
}

/* A matched output, scaled so that its noise is white again after suppression. */
INLINE double complex restored(const Loss *loss, double complex value) {
    return value * loss->across + loss->v[0] * (creal(times(conj(loss->v[0]), value)) * loss->extra);
}

/* Fills this thread's share of the mode's `matched`. Those are the symbols that it loaded, which are in its cache. */
static void match(const Likelihood *l, const Group *group, const Mode *mode, float *filters, Team team) {
    const Projector *p = &l->projector;
    const int first = share_start(team, p->symbols), count = share_end(team, p->symbols) - first;
    build_filters(l, mode, filters);
    for (size_t n = 0; n < (size_t)group->count * p->symbols; n += p->symbols)
        apply_filters(p, filters, group->samples + (n + first) * symbol_stride(p), count, mode->matched + FILTERS * n + first, p->symbols);
}

/* Fit the symbols to what `match` gave, then take one scoring step in geometry. */
static void climb(const Likelihood *l, const Group *group, Mode *mode, float *filters) {
    const Projector *p = &l->projector;
    const int symbols = p->symbols, cells[] = {p->antennas, l->pilot_span};
    const double samples = (double)symbols * p->antennas * p->pilots, variances[] = {index_variance(p->antennas), l->pilot_variance};
    double gradient[2] = {0}, step[2], moved = 0;
    if (l->suppressed) build_filters(l, mode, filters);
    mode->log_evidence = mode->information[0] = mode->information[1] = mode->amplitude = mode->noise_rms = 0;
    for (size_t frame = 0; frame < (size_t)group->count; frame++) {
        double complex matched[FILTERS * symbols], alphas[symbols];
        memcpy(matched, mode->matched + frame * FILTERS * symbols, sizeof matched);
        const Loss loss = loss_of(l, filters, group, frame);
        double energy = group->energies[frame], residual = energy;
        for (int n = 0; n < symbols; n++) residual -= square_of(matched[n] = restored(&loss, matched[n]));
        double noise_power = fmax(residual, l->tuning.least_noise * energy) / (samples - symbols);
        double whiten = 1 / sqrt(noise_power), ratio = energy / (samples * noise_power);
        for (int i = 0; i < FILTERS * symbols; i++) matched[i] *= whiten;
        float *signs = mode->signs + frame * symbols;
        const Symbols fit = mode->fits[frame] = fit_symbols(l, matched, signs);
        phase_ramp(fit.phase, fit.offset, symbols, alphas);
        for (int n = 0; n < symbols; n++) alphas[n] = restored(&loss, fit.amplitude * alphas[n]);
        const double complex alpha = alphas[symbols / 2];
        const double square = fit.amplitude * fit.amplitude, weight = fit.information / square;
        for (int axis = 0; axis < 2; axis++) {
            for (int n = 0; n < symbols; n++)
                gradient[axis] += 2 * signs[n] * cimag(times(conj(alphas[n]), matched[(axis + 1) * symbols + n]));
            const double complex u = loss.u[axis + 1];
            const double by_gain = cimag(times(conj(loss.u[0]), u)), by_slope = cimag(times(conj(alpha), loss.v[axis + 1]));
            gradient[axis] += weight * (square_of(alpha) * by_gain + creal(times(conj(alpha), loss.v[0])) * by_slope);
            const double complex confused = times(times(loss.u[0], CMPLX(0, 1)), times(alpha, conj(u))) + loss.v[0] * by_slope;
            const double kept = square_of(alpha) * (variances[axis] - square_of(u)) - by_slope * by_slope - square_of(restored(&loss, confused));
            mode->information[axis] += weight * fmax(kept, l->tuning.least_kept * square * variances[axis]);
        }
        mode->log_evidence += fit.log_evidence + samples * (log(ratio) + 1 - ratio);
        mode->amplitude += sqrt(square_of(alpha)) / group->count;
        mode->noise_rms += sqrt(noise_power) / group->count;
    }
    for (int axis = 0; axis < 2; axis++) {
        step[axis] = clamp(gradient[axis] / mode->information[axis], -2.0 / cells[axis], 2.0 / cells[axis]);
        moved += mode->information[axis] * step[axis] * step[axis];
    }
    mode->sine += step[0] / (2 * M_PI * l->spacing);
    mode->delay -= step[1] / (2 * M_PI);
    mode->settled = moved < 0.1;
}

/* The standard deviations of a mode's sine and normalised delay. */
INLINE double deviation_of(const Likelihood *l, const Mode *mode, int axis) {
    return 1 / (2 * M_PI * sqrt(mode->information[axis]) * (axis ? 1 : l->spacing));
}

static int coincide(const Likelihood *l, const Mode *a, const Mode *b) {
    return fabs(remainder((a->sine - b->sine) * l->spacing, 1)) * l->projector.antennas < 1.0 / 3 &&
           fabs(remainder(a->delay - b->delay, 1)) * l->pilot_span < 1.0 / 3;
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
    for (int step = 0, moving = 1; moving && step < l->tuning.geometry_steps; step++) {
        for (int i = 0; i < *count; i++)
            if (!modes[i].settled) match(l, group, &modes[i], filters, team);
        barrier(team);
        FOR_SHARED(i, team, *count)
            if (!modes[i].settled) climb(l, group, &modes[i], filters);
        barrier(team);
        if (team.rank == 0) *count = prune_modes(l, modes, *count);
        barrier(team);
        moving = 0;
        for (int i = 0; i < *count; i++) moving |= !modes[i].settled;
    }
}
