/* From a tag's channel to its position by geometry. The references are geometry.py and direct_path.py, in
 * runtime/estimators/locate/. */
#pragma once

#include "paths.h"
#include "posterior.h"

typedef struct {
    Beams beams;
    Floor floor;
    const double *lobes;           /* (lobe_count, rank + 1) */
    const float *anywhere, *sites; /* (count, 2) */
    int lobe_count, anywhere_count, site_count, gain_known;
    double middle_delay;
} Locating;

/* As `TagChannel` and `Fix` in runtime/estimators/locate/fix.py. */
typedef struct {
    const float *channel, *nulls, *proposal;
    const double *peaks;
    int null_count, peak_count;
    double certainty, noise_rms, symbols, delay_error, direction_error;
} TagChannel;

typedef struct {
    double position[2], radius95, fit, poor, one_path, outside, log_evidence;
} Fix;

enum { PEAK_EVIDENCE, PEAK_AMPLITUDE, PEAK_PATH };

/* One thread's scratch memory. */
typedef struct {
    Fitter fitter;
    Paths paths, spare;
    Points points;
    float *channel, *own;
    Nulls nulls;
} Surveyor;

typedef struct {
    double chance, fit;
    Cells cells;
} Candidate;

static void surveyor_allocate(Surveyor *w, const Locating *l, Arena *arena) {
    const Beams *b = &l->beams;
    const Tuning *t = &b->tuning;
    const size_t posteriors = t->most_candidates * (1 + l->lobe_count) + t->proposed_seeds + t->scanned_seeds;
    const size_t points = posteriors * t->most_cells + 2 * l->anywhere_count + l->site_count + PAD;
    fitter_allocate(&w->fitter, b, PATH_ROOM, arena);
    paths_allocate(&w->paths, b, PATH_ROOM, arena);
    paths_allocate(&w->spare, b, PATH_ROOM, arena);
    TAKE(arena, w->points.x, points);
    TAKE(arena, w->points.y, points);
    TAKE(arena, w->points.mass, points);
    TAKE(arena, w->points.logs, t->most_cells + PAD);
    TAKE(arena, w->channel, 2 * b->width);
    TAKE(arena, w->own, 2 * b->width);
}

/* Appends given places, with their `masses` or else alike. */
static Cells add_places(const float *places, const float *masses, int count, Points *points) {
    for (int i = 0; i < count; i++, points->count++) {
        points->x[points->count] = places[2 * i];
        points->y[points->count] = places[2 * i + 1];
        points->mass[points->count] = masses ? masses[i] : 1.0f / count;
    }
    return (Cells){points->count - count, points->count, -INFINITY, INFINITY};
}

/* `variances` are the path's own, from noise. `fit` is its share of the tag. */
static Cells add_path(const Locating *l, const TagChannel *seen, const double *peak, const double *path,
                      const double *variances, const double *couplings, double fit, Points *points) {
    const Beams *b = &l->beams;
    const Tuning *t = &b->tuning;
    Gaussian g;
    for (int i = 0; i < b->unknowns; i++) {
        const double shift = (i ? t->direction_shift : t->delay_shift) * b->cells[i];
        const double error = i == 0         ? seen->delay_error
                             : i <= b->rank ? seen->direction_error
                                            : t->curvature_error * b->cells[i];
        g.path[i] = path[i];
        g.couplings[i] = couplings ? couplings[i] : 0;
        g.own[i] = variances[i] - g.couplings[i] * g.couplings[i] * variances[b->unknowns - 1];
        g.extra[i] = (1 - fit) * shift * shift + error * error;
    }
    const int trusted = l->gain_known && seen->delay_error < t->lost_timing && fit > t->clean_fit;
    return add_cells(b, &l->floor, &g, (Level){trusted * peak[PEAK_AMPLITUDE], seen->noise_rms, seen->symbols}, points);
}

/* Starts w->spare at a side lobe of a path. Returns whether that is a real direction. */
static int start_lobe(const Beams *b, const double *path, const double *lobe, Surveyor *w) {
    double length = 0;
    start_path(&w->spare, path);
    for (int i = 1; i <= b->rank; i++) {
        w->spare.values[0][i] += lobe[i - 1];
        length += pow(fmax(fabs(w->spare.values[0][i]) - b->cells[i] / 2, 0), 2);
    }
    return length <= 1;
}

/* Where one path may come from, by the array's main lobe or a side lobe. */
static Cells place_path(const Locating *l, const TagChannel *seen, int index, double fit, Surveyor *w) {
    const Beams *b = &l->beams;
    const double energy = w->paths.energies[index], sure = seen->certainty * seen->certainty;
    const double sharpness = sure / (1 + (1 - fit + b->tuning.model_error) * energy * b->tuning.direction_shift);
    const double *couplings = w->paths.couplings[index];
    double variances[MOST_UNKNOWNS];
    for (int i = 0; i < b->unknowns; i++) variances[i] = w->paths.variances[index][i] / sure;
    Cells lobes[1 + l->lobe_count];
    Cells all = lobes[0] =
        add_path(l, seen, seen->peaks, w->paths.values[index], variances, couplings, fit, &w->points);
    int count = 1;
    for (const double *lobe = l->lobes; lobe < l->lobes + l->lobe_count * (b->rank + 1); lobe += b->rank + 1) {
        if (!(sharpness * energy * (1 - lobe[b->rank]) < b->tuning.lobe_margin)) continue;
        if (!start_lobe(b, w->paths.values[index], lobe, w)) continue;
        less_paths(&w->fitter, w->channel, w->nulls, &w->paths, index, w->own);
        refine_paths(&w->fitter, w->own, w->nulls, 3, b->tuning.settled_gain, &w->spare);
        const double gain = sharpness * (w->spare.energies[0] - energy);
        Cells cells = add_path(l, seen, seen->peaks, w->spare.values[0], variances, couplings, fit, &w->points);
        cells.log_mass += gain;
        all.end = cells.end;
        all.log_mass = log_sum(all.log_mass, cells.log_mass);
        all.implausibility = fmin(all.implausibility, cells.implausibility - gain);
        lobes[count++] = cells;
    }
    for (int i = 0; count > 1 && i < count; i++)
        scale_mass(&w->points, lobes[i], exp(lobes[i].log_mass - all.log_mass));
    return all;
}

/* The probability that a path is real, and neither noise nor an artefact of the fit. */
static double credibility(const Beams *b, const Paths *paths, int index) {
    const double energy = paths->energies[index];
    double most = 0;
    for (int p = 0; p < paths->count; p++) most = fmax(most, paths->energies[p]);
    if (energy == most) return 1;
    const double credible = 1 / (1 + pow(b->tuning.credible_share * most / fmax(energy, 1e-30), 2));
    const double lone = 1 + exp(fmin(b->path_threshold + b->tuning.lone_margin - energy, 50));
    return paths->count == 2 ? credible / lone : credible;
}

/* Each path in turn, earliest first, takes its chance of being the direct one from what the others leave. */
static int find_candidates(const Locating *l, const TagChannel *seen, const double *fits, Surveyor *w, Candidate *out) {
    const Tuning *t = &l->beams.tuning;
    float earliness[PATH_ROOM];
    int order[PATH_ROOM], count = 0;
    double unclaimed = 1;
    for (int p = 0; p < w->paths.count; p++) earliness[p] = -remainder(w->paths.values[p][0] - l->middle_delay, 1);
    top_indices(earliness, w->paths.count, w->paths.count, order);
    for (int i = 0; i < w->paths.count && count < t->most_candidates; i++) {
        double chance = unclaimed * credibility(&l->beams, &w->paths, order[i]);
        if (chance < t->least_chance) continue;
        const Cells cells = place_path(l, seen, order[i], fits[order[i]], w);
        chance *= exp(fmin(t->misfit_allowed - cells.implausibility, 0));
        if (chance >= t->least_chance) {
            out[count++] = (Candidate){chance, fits[order[i]], cells};
            unclaimed -= chance;
        } else {
            w->points.count = cells.first;
        }
    }
    return count;
}

/* Appends the rival peaks and "too weak to see", each with its share of the posterior. Returns the tag's own share. */
static double add_rivals(const Locating *l, const TagChannel *seen, double own_log_mass, Points *points, Fix *fix) {
    const int count = seen->peak_count, unknowns = l->beams.unknowns;
    const double own = seen->peaks[PEAK_EVIDENCE] + own_log_mass;
    Cells rivals[count];
    rivals[0] = seen->proposal ? add_places(l->sites, seen->proposal, l->site_count, points)
                               : add_places(l->anywhere, NULL, l->anywhere_count, points);
    rivals[0].log_mass = log(l->beams.tuning.unseen_evidence);
    fix->log_evidence = own;
    for (int p = 1; p < count; p++) {
        const double *peak = seen->peaks + p * (PEAK_PATH + 2 * unknowns);
        rivals[p] = add_path(l, seen, peak, peak + PEAK_PATH, peak + PEAK_PATH + unknowns, NULL, 1, points);
        rivals[p].log_mass += peak[PEAK_EVIDENCE];
        fix->log_evidence = log_sum(fix->log_evidence, rivals[p].log_mass);
    }
    const double total = log_sum(fix->log_evidence, rivals[0].log_mass);
    for (int p = 0; p < count; p++) scale_mass(points, rivals[p], exp(rivals[p].log_mass - total));
    return exp(own - total);
}

typedef struct {
    double mass, x, y, outside;
} Sums;

static void add_sums(const Floor *f, const Points *points, Cells cells, double weight, Sums *sums) {
    vec mass = {0}, x = {0}, y = {0}, outside = {0};
    for (int c = cells.first; c < cells.end; c += LANES) {
        const integers within = counting(c) < (float)cells.end;
        const vec each = vselect(within, load(points->mass + c), splat(0));
        const vec at_x = vselect(within, load(points->x + c), splat(0));
        const vec at_y = vselect(within, load(points->y + c), splat(0));
        const integers beyond = (at_x < (float)f->low[0]) | (at_x > (float)f->high[0]) | (at_y < (float)f->low[1]) |
                                (at_y > (float)f->high[1]);
        mass += each;
        x += each * at_x;
        y += each * at_y;
        outside += vselect(beyond, each, splat(0));
    }
    sums->mass += weight * vsum(mass);
    sums->x += weight * vsum(x);
    sums->y += weight * vsum(y);
    sums->outside += weight * vsum(outside);
}

static Fix locate_tag(const Locating *l, const TagChannel *seen, Surveyor *w) {
    const Beams *b = &l->beams;
    const Tuning *t = &b->tuning;
    Points *points = &w->points;
    to_planar(seen->channel, b->entries, w->channel);
    remove_nulls(w->nulls, b->width, w->channel);
    w->paths.count = 1;
    memcpy(w->paths.values[0], seen->peaks + PEAK_PATH, b->unknowns * sizeof(double));
    if (isnan(w->paths.values[0][0])) strongest_beam(&w->fitter, w->channel, w->paths.values[0]);
    resolve_paths(&w->fitter, w->channel, w->nulls, &w->paths, &w->spare);

    add_scaled(w->channel, -1, w->paths.left, b->width, w->own);
    const double resolved = norm_squared(w->own, b->width), deviation = sqrt(b->entries);
    const double diffuse = (norm_squared(w->paths.left, b->width) - b->entries) / deviation;
    const double allowance = w->paths.count == 1 ? t->diffuse_deviations : 1;
    const double total = fmax(resolved + fmax(diffuse - allowance, 0) * deviation, 1e-30);
    double fits[PATH_ROOM], energy = 0;
    for (int p = 0; p < w->paths.count; p++) energy += w->paths.energies[p];
    for (int p = 0; p < w->paths.count; p++) fits[p] = w->paths.energies[p] / fmax(energy, 1e-30) * resolved / total;

    Candidate candidates[t->most_candidates];
    points->count = 0;
    const int count = find_candidates(l, seen, fits, w, candidates);
    const Cells everywhere = add_places(l->anywhere, NULL, l->anywhere_count, points);
    Candidate best = {0, 0, everywhere};
    double unclaimed = 1;
    for (int i = 0; i < count; i++) {
        best = candidates[i].chance > best.chance ? candidates[i] : best;
        unclaimed -= candidates[i].chance;
    }
    const double blocked = clamp((t->unblocked_fit - best.fit) / (t->unblocked_fit - t->blocked_fit), 0, 1) / 2;
    Fix fix = {.fit = best.fit};
    const double own = add_rivals(l, seen, count ? best.cells.log_mass : -t->sure_evidence, points, &fix);

    Sums sums = {0};
    add_sums(&l->floor, points, best.cells, own, &sums);
    add_sums(&l->floor, points, (Cells){everywhere.end, points->count}, 1, &sums);
    fix.position[0] = sums.x / sums.mass;
    fix.position[1] = sums.y / sums.mass;
    fix.outside = sums.outside > t->coverage * sums.mass;
    for (int i = 0; !fix.outside && i < 2; i++)
        fix.position[i] = clamp(fix.position[i], l->floor.low[i], l->floor.high[i]);
    for (int i = 0; i < count; i++) scale_mass(points, candidates[i].cells, own * candidates[i].chance);
    scale_mass(points, everywhere, own * fmax(unclaimed, blocked));
    fix.radius95 = covering_radius(points, fix.position, t->coverage);

    const int multipath = diffuse > t->deviations || resolved * (1 - fix.fit) > 2 * b->path_threshold;
    fix.poor = fix.fit < t->poor_fit && multipath;
    fix.one_path = w->paths.count == 1 && !multipath && unclaimed < 0.5;
    return fix;
}
