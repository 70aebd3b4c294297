/* What one plane wave leaves unexplained in a frame. runtime/estimators/leftover.py is the reference. */
#pragma once

#include "scan.h"

typedef struct {
    Projector whole;  /* onto the whole lattice */
    const int *slots; /* of the whole lattice's sites: the searched ones, then the rest */
    int site_count;   /* searched */
    double path_threshold, window_threshold, whole_threshold;
} LeftoverTest;

typedef struct {
    double explained, unexplained, blur;
    int more;
} Leftover;

/* s and t of likelihood.py, from a static response before its correction. `out` is two symbols. */
static void write_fitted_away(const Likelihood *l, const float *response, float *out) {
    const Projector *p = &l->projector;
    const int entries = p->antennas * p->pilots;
    float *slope = out + symbol_stride(p);
    double power = 0, first = 0, second = 0;
    for (int i = 0; i < entries; i++) {
        const double square = square_of(sample_at(response, i)) * square_of(sample_at(p->correction, i)), k = l->pilot_indices[i % p->pilots];
        power += square, first += square * k, second += square * k * k;
    }
    const double middle = first / fmax(power, 1e-300), scale = 1 / sqrt(fmax(power, 1e-300));
    const double slope_scale = 1 / sqrt(fmax(second - middle * first, 1e-300));
    for (int i = 0; i < entries; i++) {
        const double complex value = times(sample_at(response, i), sample_at(p->correction, i));
        set_sample(out, i, value * scale);
        set_sample(slope, i, CMPLX(-cimag(value), creal(value)) * ((l->pilot_indices[i % p->pilots] - middle) * slope_scale));
    }
}

static float greatest_energy(const Projector *p, const float *projected) {
    vec most = {0};
    for (const float *r = projected; r < projected + tiles(p) * 2 * PAD; r += 2 * PAD)
        UNROLL for (int c = 0; c < PAD; c += LANES) /* columns that only pad a tile hold zeros */
            most = vmax(load(r + c) * load(r + c) + load(r + PAD + c) * load(r + PAD + c), most);
    float greatest = 0;
    for (int lane = 0; lane < LANES; lane++) greatest = most[lane] > greatest ? most[lane] : greatest;
    return greatest;
}

INLINE size_t leftover_floats(const LeftoverTest *test) {
    return 2 * (size_t)symbol_stride(&test->whole) + PAD + projection_floats(&test->whole) + filter_floats(&test->whole);
}

/* `scan` holds the frame's energy at each searched site, two floats apart. `whole_sums` is the frame's scan of the
 * whole lattice, and is NULL for a tag that is sure. */
static Leftover leftover_of(const Likelihood *l, const LeftoverTest *test, const Group *group, size_t frame, const Mode *mode,
                            const float *scan, const float *whole_sums, float *scratch) {
    const Projector *p = &l->projector;
    const Tuning *t = &l->tuning;
    const int count = p->symbols, stride = symbol_stride(p), entries = p->antennas * p->pilots;
    const Symbols *fit = &mode->fits[frame];
    const float *samples = group->samples + frame * count * stride, *signs = mode->signs + frame * count;
    float *channel = scratch, *spare = channel + stride, *filters = spare + stride + PAD, *projected = filters + filter_floats(p);
    memset(channel, 0, (2 * stride + PAD) * sizeof *channel);

    float weights[count];
    double norm = 0, energy = 0;
    for (int n = 0; n < count; n++) norm += (signs[n] - fit->lost_mean) * (signs[n] - fit->lost_mean);
    const double to_unit = 1 / fmax(sqrt(norm), 1e-30);
    for (int n = 0; n < count; n++) weights[n] = (signs[n] - fit->lost_mean) * to_unit;
    aligned_sum(samples, stride, 2 * entries, weights, count, fit->phase, fit->offset, channel, spare);
    inner(channel, channel, 2 * entries, &energy);
    const double total = group->energies[frame];
    const double noise = fmax(total - energy, t->least_noise * total) / (entries * fmax(count - 1 - l->suppressed, 1));

    project_symbol(&test->whole, channel, projected);
    float other = 0, outside = 0, site[2];
    for (int i = 0; i < test->site_count; i++) {
        const float *r = projected + place_of(test->slots[i], 2), left = scan[2 * i] - (r[0] * r[0] + r[PAD] * r[PAD]);
        other = left > other ? left : other;
    }
    for (int i = test->site_count; whole_sums && i < test->whole.rows * test->whole.columns; i++) {
        write_scan(whole_sums + place_of(test->slots[i], 3), 1, site);
        outside = site[0] + site[1] > outside ? site[0] + site[1] : outside;
    }

    /* The tag's phase is put back, since what suppression took depends on it. */
    double complex matched[count], own[FILTERS], by_antenna[p->antennas], by_pilot[p->pilots];
    build_filters(l, mode, filters);
    apply_filters(p, filters, channel, 1, own, 1);
    const Loss loss = loss_of(l, filters, group, frame);
    const double complex back = cexp(CMPLX(0, fit->phase)), white = restored(&loss, times(own[0], back)), alpha = restored(&loss, white);
    const double complex along_static = times(alpha, conj(loss.u[0]));
    const double along_slope = creal(times(alpha, conj(loss.v[0])));
    const float *removed = group->removed + 2 * frame * stride;
    phase_ramp(0, 2 * M_PI * l->spacing * mode->sine, p->antennas, by_antenna);
    for (int k = 0; k < p->pilots; k++) by_pilot[k] = times(alpha, cexp(CMPLX(0, -2 * M_PI * mode->delay * l->pilot_indices[k]))) / sqrt(entries);
    double rest = 0;
    for (int m = 0, i = 0; m < p->antennas; m++)
        for (int k = 0; k < p->pilots; k++, i++) {
            double complex left = times(sample_at(channel, i), back) - times(by_antenna[m], by_pilot[k]);
            if (l->suppressed) left += times(along_static, sample_at(removed, i)) + along_slope * sample_at(removed + stride, i);
            set_sample(channel, i, left);
            rest += square_of(left);
        }
    rest = rest / noise - entries;
    project_symbol(&test->whole, channel, projected);
    const double peak = greatest_energy(&test->whole, projected) / noise, explained = square_of(white) / noise;

    const double whiten = 1 / sqrt(noise); /* the last climb's filter serves, since its step was within the noise */
    for (int n = 0; n < count; n++) matched[n] = restored(&loss, mode->matched[frame * FILTERS * count + n]) * whiten;
    const int more = peak > test->path_threshold + t->slight_path * explained ||
                     rest > 4.5 * sqrt(entries) + 10 * t->slight_path * explained ||
                     other / noise > test->window_threshold + 1e-4 * explained || outside / noise > test->whole_threshold ||
                     is_odd(t, fit, matched, signs, count, l->suppressed);
    return (Leftover){explained, fmax(rest - 3 * sqrt(entries), 0), 1 + fmax(peak - test->path_threshold, 0), more};
}
