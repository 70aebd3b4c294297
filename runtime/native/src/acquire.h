/* The strongest tag of a group of frames. runtime/estimators/separate/acquire.py is the reference. */
#pragma once

#include "whitening.h"

typedef struct {
    Beams beams;
    SymbolFit symbol_fit;
    BeamList region, outside;
    /* For each row of the scan, the region's first. */
    const int *row_fronts, *row_delays;
    const double *priors;
    const int *site_rows;  /* for each site of a network's posterior */
    const int *scan_sites; /* for each of the region's beams, its site in a network's scan; or NULL */
    int sites, scan_size, colour_symbols;
    double energy_threshold, strength_threshold, doubt_threshold, noise_dimensions, known_loading;
} Separation;

typedef struct {
    double path[MOST_UNKNOWNS], variances[MOST_UNKNOWNS], prior, log_evidence, amplitude;
    int settled;
    Tag *tags; /* one for each frame */
} Peak;

/* The state of the work on one group. */
typedef struct {
    int count, peak_count, in_doubt;
    Frame *frames;
    Nulls nulls;
    float *largest;         /* (threads) */
    double *panel_energies; /* (panels) */
    float *moments;         /* (panels, beams, MOMENTS) */
    float *energies;        /* (frames, the region's beams), at unit RMS */
    float *strength;        /* (beams) */
    Peak *peaks;
} Group;

/* One thread's own. */
typedef struct {
    Fitter fitter;
    Round round;
    Tag whole;
    float *scan, *filter, *residual;
} Scratch;

INLINE int most_peaks(const Separation *s) {
    return s->beams.tuning.proposed_seeds + s->beams.tuning.scanned_seeds + 1;
}
INLINE int scanned_count(const Separation *s) { return s->region.count + s->outside.count; }

static void group_allocate(Group *g, const Separation *s, size_t frames, int threads, Arena *arena) {
    g->count = frames;
    TAKE(arena, g->frames, frames);
    TAKE(arena, g->largest, threads);
    TAKE(arena, g->panel_energies, panel_count(&s->beams));
    TAKE(arena, g->moments, (size_t)panel_count(&s->beams) * scanned_count(s) * MOMENTS);
    TAKE(arena, g->energies, frames * s->region.count);
    TAKE(arena, g->strength, scanned_count(s));
    TAKE(arena, g->peaks, most_peaks(s));
    for (int p = 0; p < most_peaks(s) && !arena->failed; p++) {
        TAKE(arena, g->peaks[p].tags, frames);
        for (size_t i = 0; i < frames && !arena->failed; i++) tag_allocate(&g->peaks[p].tags[i], &s->beams, arena);
    }
}

static void scratch_allocate(Scratch *w, const Separation *s, Arena *arena) {
    const int widest = s->region.widest > s->outside.widest ? s->region.widest : s->outside.widest;
    fitter_allocate(&w->fitter, &s->beams, 1, arena);
    round_allocate(&w->round, &s->beams, 1, arena);
    tag_allocate(&w->whole, &s->beams, arena);
    TAKE(arena, w->scan, scan_floats(&s->beams, widest));
    TAKE(arena, w->filter, 2 * s->beams.width);
    TAKE(arena, w->residual, (size_t)s->colour_symbols * 2 * s->beams.width);
}

/* A team's pass over one frame of a group. */
typedef struct {
    const Beams *beams;
    Group *group;
    const Frame *frame;
    const BeamList *list;
    Scratch *scratches; /* one for each thread */
} Sweep;

static void find_largest(void *argument, Team team) {
    const Sweep *sweep = argument;
    const Beams *b = sweep->beams;
    const size_t floats = 2 * b->entries, first = share_start(team, b->symbols), end = share_end(team, b->symbols);
    sweep->group->largest[team.rank] = largest_of(sweep->frame->samples + first * floats, (end - first) * floats);
}

/* Gives each frame its scale. Returns whether they are all finite, and marks those that are not in their `unit`. */
static int scale_frames(const Beams *b, Group *g) {
    int finite = 1;
    for (Frame *frame = g->frames; frame < g->frames + g->count; frame++) {
        lead_pass(frame->team, find_largest, &(Sweep){b, g, frame});
        const float largest = largest_of(g->largest, frame->team.size);
        finite &= isfinite(largest) != 0;
        frame->scale = scale_for(largest);
        frame->unit *= isfinite(largest) ? 1.0 / frame->scale : NAN;
        frame->energy = 1;
    }
    return finite;
}

/* Adds a frame's panels up, into the strength of some beams and, for the region's, their energies. */
static void gather_scan(const Separation *s, Group *g, size_t index, int outside) {
    const int panels = panel_count(&s->beams), count = outside ? s->outside.count : s->region.count;
    Frame *frame = &g->frames[index];
    frame->energy = 0;
    for (int panel = 0; panel < panels; panel++) frame->energy += g->panel_energies[panel];
    for (size_t panel = 1; panel < (size_t)panels; panel++)
        for (int i = 0; i < count * MOMENTS; i++) g->moments[i] += g->moments[panel * count * MOMENTS + i];
    const float factor = (double)s->beams.symbols * s->beams.entries / fmax(frame->energy, 1e-30);
    float *strength = g->strength + outside * s->region.count;
    for (int beam = 0; beam < count; beam++) {
        const float *sums = g->moments + beam * MOMENTS, re = factor * sums[1], im = factor * sums[2];
        if (!outside) g->energies[index * count + beam] = factor * sums[0];
        strength[beam] = (index ? strength[beam] : 0) + factor * sums[0] + sqrtf(re * re + im * im);
    }
}

static void scan_panels(void *argument, Team team) {
    const Sweep *sweep = argument;
    const Beams *b = sweep->beams;
    Group *g = sweep->group;
    float *scratch = sweep->scratches[team.rank].scan;
    FOR_SHARED (panel, team, panel_count(b)) {
        g->panel_energies[panel] = load_panel(b, sweep->frame, panel * PAD, scratch);
        scan_panel(b, sweep->list, scratch, g->moments + (size_t)panel * sweep->list->count * MOMENTS);
    }
}

/* The scratch memory of the leader's helpers follows its own, `w`. */
static void scan_group(const Separation *s, Group *g, int outside, Scratch *w) {
    const BeamList *list = outside ? &s->outside : &s->region;
    for (int i = 0; i < g->count; i++) {
        lead_pass(g->frames[i].team, scan_panels, &(Sweep){&s->beams, g, &g->frames[i], list, w});
        gather_scan(s, g, i, outside);
    }
}

/* In place of `scale_frames` and the region's scan, for one finite frame that a network has scanned. Returns 0, and
 * does not serve, if that leaves no doubt: such a frame's result must not depend on whether the network ran. */
static int take_scan(const Separation *s, Group *g, double level, const float *scan) {
    for (int beam = 0; beam < s->region.count; beam++) {
        g->energies[beam] = scan[2 * s->scan_sites[beam]];
        g->strength[beam] = g->energies[beam] + scan[2 * s->scan_sites[beam] + 1];
        if (g->strength[beam] >= s->doubt_threshold) return 0;
    }
    Frame *frame = g->frames;
    frame->scale = scale_for(level / frame->unit);
    frame->unit /= frame->scale;
    frame->energy = pow(level / frame->unit, 2) * s->beams.symbols * s->beams.entries;
    return 1;
}

INLINE int index_of_most(const float *values, int count) {
    int best = 0;
    for (int i = 1; i < count; i++) best = values[i] > values[best] ? i : best;
    return best;
}

static int are_neighbours(const Separation *s, int row, int other) {
    const Beams *b = &s->beams;
    const double *ours = b->front_paths + (size_t)s->row_fronts[row] * b->unknowns;
    const double *theirs = b->front_paths + (size_t)s->row_fronts[other] * b->unknowns;
    int near = abs(s->row_delays[row] - s->row_delays[other]) <= 1;
    for (int i = 1; near && i <= b->rank; i++) near = fabs(ours[i] - theirs[i]) < 1.5 * b->steps[i];
    return near;
}

/* Adds the `wanted` best of some rows that are not next to an earlier seed. Returns how many seeds there then are. */
static int add_seeds(const Separation *s, const int *rows, const float *values, int size, int wanted, int *seeds,
                     int count) {
    for (; wanted > 0; wanted--) {
        int best = -1;
        for (int i = 0; i < size; i++) {
            int eligible = best < 0 || values[i] > values[best];
            for (int seed = 0; eligible && seed < count; seed++)
                eligible = !are_neighbours(s, rows ? rows[i] : i, seeds[seed]);
            best = eligible ? i : best;
        }
        if (best >= 0) seeds[count++] = rows ? rows[best] : best;
    }
    return count;
}

static void add_peak(const Separation *s, Group *g, int row) {
    Peak *peak = &g->peaks[g->peak_count++];
    *peak = (Peak){.prior = s->priors[row], .tags = peak->tags};
    beam_path(&s->beams, s->row_fronts[row], s->row_delays[row], peak->path);
}

/* A peak for each seed, but those whose energy shows that the first step would give them up. */
static void seed_peaks(const Separation *s, Group *g, const float *proposal) {
    const Tuning *t = &s->beams.tuning;
    const double symbols = (double)g->count * s->beams.symbols;
    int seeds[most_peaks(s)];
    int count = proposal ? add_seeds(s, s->site_rows, proposal, s->sites, t->proposed_seeds, seeds, 0) : 0;
    count = add_seeds(s, NULL, g->strength, s->region.count, t->scanned_seeds, seeds, count);
    double energies[count], best = -INFINITY;
    for (int seed = 0; seed < count; seed++) {
        energies[seed] = 0;
        for (size_t i = 0; i < (size_t)g->count; i++) energies[seed] += g->energies[i * s->region.count + seeds[seed]];
        best = fmax(best, energies[seed] - t->most_overhead * symbols);
    }
    const double least = t->prune_ratio * best - 2 * t->prune_margin + t->least_overhead * symbols;
    g->peak_count = 0;
    for (int seed = 0; seed < count; seed++)
        if (best < symbols || !(energies[seed] < least)) add_peak(s, g, seeds[seed]);
}

/* The tag that a filter of unit norm shows. */
static void matched_tag(const Separation *s, const Frame *frame, const float *filter, Round *r, Tag *tag) {
    const Beams *b = &s->beams;
    const int width = padded(b->symbols);
    match_frame(b, frame, filter, 1, r->spare, tag->matched);
    double left = frame->energy - norm_squared(tag->matched, width);
    double freedom = (b->symbols - s->symbol_fit.mean_removed) * (b->entries - 1.0);
    if (b->entries == 1) { /* nothing is left beside the filter, but BPSK leaves one axis of it free */
        double complex squares = 0;
        for (int n = 0; n < b->symbols; n++) squares += cpow(CMPLX(tag->matched[n], tag->matched[width + n]), 2);
        left = (frame->energy - cabs(squares)) / 2;
        freedom = b->symbols / 2.0;
    }
    const double noise_rms = sqrt(noise_power(&b->tuning, left, frame->energy, freedom));
    add_scaled(NULL, 1 / noise_rms, tag->matched, width, tag->matched);
    tag->numbers.symbols = fit_symbols(&b->tuning, &s->symbol_fit, tag->matched, tag->signs);
    write_waveform(&tag->numbers.symbols, tag->signs, b->symbols, r->waveforms);
    const double norm = fmax(sqrt(norm_squared(r->waveforms, width)), 1e-15);
    sum_frame(b, frame, r->waveforms, r->spare, tag->channel);
    add_scaled(NULL, 1 / (norm * noise_rms), tag->channel, b->width, tag->channel);
    tag->numbers.noise_rms = noise_rms;
    tag->numbers.scale = noise_rms / norm;
}

/* Fits each frame's symbols at the peak's path, then takes one step towards the channel that they give. */
static void gauss_newton(const Separation *s, const Group *g, Scratch *w, Peak *peak) {
    const Beams *b = &s->beams;
    Round *r = &w->round;
    shape_wave(b, peak->path, r->main.waves);
    from_slots(b, r->main.waves->response, w->filter);
    const double whole = norm_squared(w->filter, b->width);
    remove_nulls((Nulls){g->nulls.vectors, lesser(g->nulls.count, 1)}, b->width, w->filter);
    const double kept = norm_squared(w->filter, b->width);
    add_scaled(NULL, 1 / fmax(sqrt(kept), 1e-15), w->filter, b->width, w->filter);

    double weight = 0, certainty = 0;
    peak->log_evidence = peak->amplitude = 0;
    for (int i = 0; i < g->count; i++) {
        Tag *tag = &peak->tags[i];
        matched_tag(s, &g->frames[i], w->filter, r, tag);
        const double complex factor = dot(tag->channel, w->filter, b->width);
        add_scaled(i ? r->channel : NULL, factor, tag->channel, b->width, r->channel);
        weight += square_of(factor);
        certainty += tag->numbers.symbols.certainty / g->count;
        peak->log_evidence += tag->numbers.symbols.log_evidence;
        peak->amplitude += tag->numbers.symbols.amplitude / (g->count * sqrt(fmax(kept / whole, b->tuning.least_kept)));
    }
    add_scaled(NULL, 1 / fmax(sqrt(weight), 1e-15), r->channel, b->width, r->channel);
    remove_nulls(g->nulls, b->width, r->channel);
    start_path(&r->main, peak->path);
    step_paths(&w->fitter, r->channel, g->nulls, 1 / certainty, &r->main);
    for (int i = 0; i < b->unknowns; i++) {
        peak->path[i] = r->main.values[0][i];
        peak->variances[i] = r->main.variances[0][i] / (certainty * certainty);
    }
    peak->settled = r->main.gain * certainty * certainty < b->tuning.settled_gain;
}

INLINE void swap_peaks(Peak *a, Peak *b) {
    const Peak held = *a;
    *a = *b;
    *b = held;
}

INLINE double correlation(const float *a, const float *b, int count) {
    vec sum = {0};
    for (int n = 0; n < padded(count); n += LANES) sum += load(a + n) * load(b + n);
    return fabs(vsum(sum));
}

static int is_same_tag(const Beams *b, const Peak *peak, const Peak *other) {
    const float *ours = peak->tags->signs, *theirs = other->tags->signs;
    const double norms = sqrt(correlation(ours, ours, b->symbols) * correlation(theirs, theirs, b->symbols));
    return correlation(ours, theirs, b->symbols) > b->tuning.same_tag * norms;
}

/* Leaves the distinct peaks that matter, best first. */
static void refine_peaks(const Separation *s, Group *g, Scratch *w) {
    const Tuning *t = &s->beams.tuning;
    Peak *peaks = g->peaks;
    for (int step = 0; step < t->geometry_steps; step++) {
        for (int p = 0; p < g->peak_count; p++) {
            if (!peaks[p].settled) gauss_newton(s, g, w, &peaks[p]);
            for (int q = p; q > 0 && peaks[q].log_evidence > peaks[q - 1].log_evidence; q--)
                swap_peaks(&peaks[q], &peaks[q - 1]);
        }
        const double least = t->prune_ratio * fmax(peaks->log_evidence, 0) - t->prune_margin;
        int kept = 1;
        for (int p = 1; p < g->peak_count; p++) {
            int keep = peaks[p].log_evidence >= least;
            for (int q = 0; keep && q < kept; q++) keep = !is_same_tag(&s->beams, &peaks[p], &peaks[q]);
            if (keep) swap_peaks(&peaks[kept++], &peaks[p]);
        }
        g->peak_count = kept;
    }
}

static void copy_tag(const Beams *b, const Tag *from, Tag *to) {
    to->numbers = from->numbers;
    memcpy(to->signs, from->signs, padded(b->symbols) * sizeof(float));
    memcpy(to->matched, from->matched, 2 * padded(b->symbols) * sizeof(float));
    memcpy(to->channel, from->channel, 2 * b->width * sizeof(float));
}

/* Refits one frame's tag to all its paths, if it may have more than one and that explains the frame better. */
static void widen(const Separation *s, const Group *g, int index, Scratch *w, Peak *best) {
    const Beams *b = &s->beams;
    const Tuning *t = &b->tuning;
    Tag *alone = &best->tags[index], *whole = &w->whole;
    memcpy(alone->numbers.path, best->path, sizeof best->path);
    if (alone->numbers.symbols.log_evidence > t->sure_evidence) {
        fit_main_path(&w->fitter, g->nulls, alone, &w->round);
        if (!is_significant(&w->fitter, w->round.main.left)) return;
    }
    copy_tag(b, alone, whole);
    least_squares(b, &s->symbol_fit, &g->frames[index], whole, 1, &w->round);
    float before[padded(b->symbols)];
    for (int round = 0, settled = 0; round < t->channel_rounds && !settled; round++) {
        memcpy(before, whole->signs, sizeof before);
        rematch(&w->fitter, &s->symbol_fit, &g->frames[index], g->nulls, whole, 1, &w->round);
        least_squares(b, &s->symbol_fit, &g->frames[index], whole, 1, &w->round);
        const double own = correlation(whole->signs, whole->signs, b->symbols);
        settled = correlation(before, whole->signs, b->symbols) > t->settled_signs * own;
    }
    const Symbols *was = &alone->numbers.symbols, *now = &whole->numbers.symbols;
    const double gain = now->log_evidence - t->whole_channel_cost - was->log_evidence;
    if (!(gain > 0)) return;
    best->log_evidence += gain;
    best->amplitude += (now->amplitude - was->amplitude) / g->count;
    copy_tag(b, whole, alone);
}

/* The residual test: whether a beam, less the tag's part of it, has more energy than noise would give. */
static int holds_more(const Separation *s, const Group *g, size_t index, Fitter *f) {
    const Beams *b = &s->beams;
    const Tag *tag = &g->peaks->tags[index];
    const double mean_power = g->frames[index].energy / ((double)b->symbols * b->entries);
    const float factor = mean_power / (tag->numbers.noise_rms * tag->numbers.noise_rms);
    const size_t width = padded(b->delays);
    float most_own = 0, most_left = 0;
    multiply((Matrix){tag->channel, b->pilots, 1, b->width}, b->antennas, b->pilots, b->by_pilot, width, f->by_delay,
             2 * width);
    for (int row = 0; row < s->region.count; row++) {
        const float energy = factor * g->energies[index * s->region.count + row];
        if (!(energy > s->energy_threshold)) continue;
        const float *filter = b->by_antenna + (size_t)s->row_fronts[row] * 2 * b->antennas;
        const float *column = f->by_delay + s->row_delays[row];
        double complex sum = 0;
        for (int m = 0; m < b->antennas; m++)
            sum += times(sample_at(filter, m), CMPLX(column[2 * m * width], column[(2 * m + 1) * width]));
        most_own = fmax(most_own, square_of(sum));
        most_left = fmax(most_left, energy - square_of(sum));
    }
    return most_left > s->energy_threshold + 10 * b->tuning.least_noise * most_own;
}

typedef enum { EVERY_FRAME, ABOVE_NOISE, BEYOND_DOUBT } Gate;

/* From the region's scan, finds the group's peaks, which are none if it does not pass the gate. */
static void find_peaks(const Separation *s, Group *g, const float *proposal, Gate gate, Scratch *w) {
    const float strongest = g->strength[index_of_most(g->strength, s->region.count)];
    g->in_doubt = strongest < g->count * s->doubt_threshold;
    if (gate == ABOVE_NOISE ? strongest < g->count * s->strength_threshold : gate == BEYOND_DOUBT && g->in_doubt)
        return;
    seed_peaks(s, g, g->in_doubt ? proposal : NULL);
    refine_peaks(s, g, w);
    if (s->outside.count && g->peaks->log_evidence < s->beams.tuning.sure_evidence) {
        scan_group(s, g, 1, w);
        const int row = s->region.count + index_of_most(g->strength + s->region.count, s->outside.count);
        if (g->strength[row] > strongest) {
            add_peak(s, g, row);
            refine_peaks(s, g, w);
        }
    }
    for (int i = 0; i < g->count; i++) widen(s, g, i, w, g->peaks);
}

/* Each peak's share of the posterior, with its path integrated out. Returns the evidence of them all. */
static double weigh_peaks(const Separation *s, const Group *g, double *shares) {
    const Beams *b = &s->beams;
    double evidence = -INFINITY;
    for (int p = 0; p < g->peak_count; p++) {
        double prior = g->peaks[p].prior;
        for (int i = 0; i <= b->rank; i++) prior *= fmin(sqrt(2 * M_PI * g->peaks[p].variances[i]) / b->steps[i], 1);
        shares[p] = g->peaks[p].log_evidence + log(prior);
        evidence = log_sum(evidence, shares[p]);
    }
    const double total = log_sum(evidence, log(b->tuning.unseen_evidence));
    for (int p = 0; p < g->peak_count; p++) shares[p] = exp(shares[p] - total);
    return evidence;
}
