/* The posterior over the floor for one path. runtime/estimators/locate/posterior.py is the reference. Coordinates are
 * about the array's middle, so that float32 holds them wherever the scene's origin is. */
#pragma once

#include "beams.h"
#include "symbols.h"

typedef struct {
    double low[2], high[2], source[3], axes[3][3];
    double tag_height, height_range, keep_out, unambiguous_path, reference_gain, tolerance;
} Floor;

/* A tag's fitted amplitude, to hold against the path-loss law. With an amplitude of 0 it is not used. */
typedef struct {
    double amplitude, noise_rms, symbols;
} Level;

/* Weighted points, with room for PAD more. `logs` is scratch for Tuning.most_cells, and PAD more. */
typedef struct {
    float *x, *y, *mass, *logs;
    int count;
} Points;

/* The points from `first` up to `end`, whose masses sum to 1. `implausibility` is as in posterior.py. */
typedef struct {
    int first, end;
    double log_mass, implausibility;
} Cells;

/* The least evidence that any cell loses: by its misfit alone, and with the cost of lying outside the region. */
typedef struct {
    float misfit, in_all;
} Losses;

/* `own` are the variances from noise, given the curvature. */
typedef struct {
    double path[MOST_UNKNOWNS], own[MOST_UNKNOWNS], couplings[MOST_UNKNOWNS], extra[MOST_UNKNOWNS];
} Gaussian;

INLINE vec squared(vec x) { return x * x; }

INLINE vec length_of(const vec v[3]) { return vsqrt(squared(v[0]) + squared(v[1]) + squared(v[2])); }

/* The direct path from each cell's centre, and the variance of its values over the cell and the tag's heights.
 * Returns the distance to the nearer of the source and the array. */
INLINE vec direct_paths(const Beams *b, const Floor *f, vec x, vec y, const float size[2], float slack, vec *values,
                        vec *blur) {
    const float extent[3] = {size[0] * size[0] / 12 + slack, size[1] * size[1] / 12 + slack,
                             f->height_range * f->height_range / 12 + slack};
    const float bend = (extent[0] + extent[1] + extent[2]) / 2, least = hypotf(size[0], size[1]) / 2;
    vec inward[3] = {x, y, splat(f->tag_height)}, outward[3];
    for (int i = 0; i < 3; i++) outward[i] = inward[i] - (float)f->source[i];
    const vec to_source = length_of(outward), to_array = length_of(inward);
    const vec by_source = 1 / vmax(to_source, splat(least)), by_array = 1 / vmax(to_array, splat(least));
    const vec inverse_range = 1 / vmax(to_array, splat(1e-6f));
    vec length = squared(bend * (by_source + by_array)) + slack, radial = {0};
    for (int i = 0; i < 3; i++) {
        length += squared(outward[i] * by_source + inward[i] * by_array) * extent[i];
        radial += squared(inward[i] * by_array) * extent[i];
    }
    values[0] = (to_source + to_array) * (float)(1 / f->unambiguous_path);
    blur[0] = length * (float)(1 / (f->unambiguous_path * f->unambiguous_path));
    for (int a = 0; a < b->rank; a++) {
        vec along = {0}, turns = {0};
        for (int i = 0; i < 3; i++) along += inward[i] * (float)f->axes[a][i];
        for (int i = 0; i < 3; i++)
            turns += squared((float)f->axes[a][i] - along * inward[i] * squared(by_array)) * extent[i];
        values[1 + a] = along * inverse_range;
        blur[1 + a] = turns * squared(by_array) + squared(bend * squared(by_array));
    }
    if (b->spherical) {
        values[b->unknowns - 1] = inverse_range;
        blur[b->unknowns - 1] = radial * squared(squared(by_array));
    }
    return vmin(to_source, to_array);
}

/* Writes the logarithm of each cell's mass, less that of its area. */
static Losses weigh_cells(const Beams *b, const Floor *f, const Gaussian *g, const float size[2], float slack,
                          const float *x, const float *y, int count, float *logs) {
    const float outside_cost = -log(b->tuning.outside_density), fall = 1 / b->tuning.outside_scale_m;
    const float clear = f->keep_out - hypotf(size[0], size[1]) / 2;
    vec least_misfit = splat(INFINITY), least_in_all = splat(INFINITY);
    for (int c = 0; c < count; c += LANES) {
        const vec centre[2] = {load(x + c), load(y + c)};
        vec values[MOST_UNKNOWNS], blur[MOST_UNKNOWNS], lost = {0}, narrowing = splat(1);
        integers barred = direct_paths(b, f, centre[0], centre[1], size, slack, values, blur) < clear;
        for (int i = 0; i < b->unknowns; i++) {
            const int last = b->unknowns - 1;
            const float coupling = g->couplings[i];
            const vec miss = values[i] - (float)g->path[i] - coupling * (values[last] - (float)g->path[last]);
            const vec precision = 1 / ((float)(g->own[i] + g->extra[i]) + blur[i] + coupling * coupling * blur[last]);
            lost += squared(i ? miss : miss - vround(miss)) * precision * 0.5f;
            narrowing *= vsqrt((float)g->own[i] * precision);
        }
        const integers within = counting(c) < (float)count;
        least_misfit = vmin(least_misfit, vselect(within, lost, splat(INFINITY)));
        for (int i = 0; i < 2; i++) {
            const vec beyond = vmax((float)f->low[i] - centre[i], centre[i] - (float)f->high[i]);
            lost += vmax(beyond - size[i] / 2, splat(0)) * fall;
            barred |= beyond > 0;
        }
        lost += vselect(barred, splat(outside_cost), splat(0));
        least_in_all = vmin(least_in_all, vselect(within, lost, splat(INFINITY)));
        store(logs + c, vlog(narrowing) - lost);
    }
    Losses least = {INFINITY, INFINITY};
    for (int lane = 0; lane < LANES; lane++) {
        least.misfit = least_misfit[lane] < least.misfit ? least_misfit[lane] : least.misfit;
        least.in_all = least_in_all[lane] < least.in_all ? least_in_all[lane] : least.in_all;
    }
    return least;
}

/* How much likelier the fitted amplitude is under the path-loss law than with the gain unknown. */
INLINE vec level_agreement(const Beams *b, const Floor *f, Level level, const float size[2], vec x, vec y) {
    const Tuning *t = &b->tuning;
    const float slope = log_slope(level.amplitude), exponent = b->loss_exponent / 2;
    const float extent = ((size[0] * size[0] + size[1] * size[1]) / 2 + f->height_range * f->height_range) / 12;
    const float height = f->tag_height, above_source = f->tag_height - f->source[2];
    const vec across = squared(x - (float)f->source[0]) + squared(y - (float)f->source[1]);
    const vec to_source = vmax(across + above_source * above_source, splat(1e-6f)); /* both are squared */
    const vec to_array = vmax(squared(x) + squared(y) + height * height, splat(1e-6f));
    const float log_gain = log(f->reference_gain * sqrt(b->entries) / level.noise_rms);
    const vec expected = vexp(vmin(log_gain - vlog(to_source * to_array) * (exponent / 2), splat(15)));
    const vec miss = (vsqrt(1 + 4 * squared(expected)) - 1) / 2 - (float)stabilised(level.amplitude);
    const vec blur = extent * slope * slope * exponent * exponent * (1 / to_source + 1 / to_array);
    vec density = {0};
    for (int inexact = 0; inexact < 2; inexact++) {
        const vec variance = blur + (float)(0.5 / level.symbols + inexact * pow(t->gain_error * slope, 2));
        density += vexp(-squared(miss) / (2 * variance)) / (2 * vsqrt((float)(2 * M_PI) * variance));
    }
    return (float)t->gain_doubt + (float)((1 - t->gain_doubt) * slope * t->log_amplitude_span) * density;
}

/* Drops the cells that are far below the best, whose logarithm it returns. */
static float keep_cells(float margin, float *x, float *y, float *logs, int *count) {
    int best = 0, kept = 0;
    for (int c = 1; c < *count; c++) best = logs[c] > logs[best] ? c : best;
    const float most = logs[best];
    for (int c = 0; c < *count; c++) {
        x[kept] = x[c];
        y[kept] = y[c];
        logs[kept] = logs[c];
        kept += !(logs[c] < most - margin);
    }
    *count = kept;
    return most;
}

/* Appends the cells of one path's posterior to `points`. */
static Cells add_cells(const Beams *b, const Floor *f, const Gaussian *g, Level level, Points *points) {
    const Tuning *t = &b->tuning;
    const int side = t->cells_across + 2 * t->cells_around;
    float *x = points->x + points->count, *y = points->y + points->count, *logs = points->logs;
    const float most_slack = t->most_survey_error_m * t->most_survey_error_m;
    float size[2], most, implausibility = 0, slack = f->tolerance * f->tolerance;
    int count = side * side;
    for (int i = 0; i < 2; i++) size[i] = (f->high[i] - f->low[i]) / t->cells_across;
    for (int c = 0; c < count; c++) {
        x[c] = f->low[0] + size[0] * (c / side - t->cells_around + 0.5);
        y[c] = f->low[1] + size[1] * (c % side - t->cells_around + 0.5);
    }
    for (int halvings = 0;; halvings++) {
        const Losses least = weigh_cells(b, f, g, size, slack, x, y, count, logs);
        if (!halvings) implausibility = least.in_all;
        const float excess = least.misfit / t->misfit_expected - 1;
        if (excess > 0 && slack < most_slack) {
            slack = fminf(slack + excess * (slack + size[0] * size[1] / 12), most_slack);
            weigh_cells(b, f, g, size, slack, x, y, count, logs);
        }
        most = keep_cells(t->cell_margin, x, y, logs, &count);
        if (4 * count > t->most_cells || halvings == t->most_halvings) break;
        for (int c = 4 * count - 1; c >= 0; c--) {
            x[c] = x[c / 4] + size[0] * (c & 2 ? 0.25f : -0.25f);
            y[c] = y[c / 4] + size[1] * (c & 1 ? 0.25f : -0.25f);
        }
        count *= 4;
        for (int i = 0; i < 2; i++) size[i] /= 2;
    }

    float *mass = points->mass + points->count;
    vec sum = {0};
    for (int c = 0; c < count; c += LANES) {
        vec each = vexp(load(logs + c) - most);
        if (level.amplitude) each *= level_agreement(b, f, level, size, load(x + c), load(y + c));
        store(mass + c, vselect(counting(c) < (float)count, each, splat(0)));
        sum += load(mass + c);
    }
    for (int c = 0; c < count; c += LANES) store(mass + c, load(mass + c) / vsum(sum));
    const double area = (double)size[0] * size[1] / ((f->high[0] - f->low[0]) * (f->high[1] - f->low[1]));
    points->count += count;
    return (Cells){points->count - count, points->count, most + log(area * vsum(sum)), implausibility};
}

static void scale_mass(Points *points, Cells cells, double factor) {
    for (int c = cells.first; c < cells.end; c++) points->mass[c] *= (float)factor;
}

/* The least radius about `centre` that holds `coverage` of the mass, by bisection. The points are overwritten. */
static double covering_radius(Points *points, const double centre[2], double coverage) {
    enum { BISECTIONS = 18 };
    float *squares = points->x;
    vec total = {0};
    for (int c = 0; c < points->count; c += LANES) {
        const integers within = counting(c) < (float)points->count;
        const vec x = load(points->x + c) - (float)centre[0], y = load(points->y + c) - (float)centre[1];
        store(squares + c, vselect(within, squared(x) + squared(y), splat(0)));
        store(points->mass + c, vselect(within, load(points->mass + c), splat(0)));
        total += load(points->mass + c);
    }
    double low = 1e-12, high = 1e12;
    for (int step = 0; step < BISECTIONS; step++) {
        const double middle = sqrt(low * high);
        vec held = {0};
        for (int c = 0; c < points->count; c += LANES)
            held += vselect(load(squares + c) <= (float)middle, load(points->mass + c), splat(0));
        *(vsum(held) >= coverage * vsum(total) ? &high : &low) = middle;
    }
    return sqrt(high);
}
