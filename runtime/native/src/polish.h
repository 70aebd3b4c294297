/* The polish of one group of frames, from its scan to its results. runtime/estimators/polish.py is the reference. */
#pragma once

#include "arena.h"
#include "leftover.h"
#include "posterior.h"

typedef struct {
    Likelihood likelihood;
    Region region;
    LeftoverTest leftover;
    int site_count, valid_count, scan_size;
    const int *scan_sites;        /* each site's place in a scan that the caller gives */
    const int *sites;             /* that may seed a search: the valid ones first */
    const double *sines, *delays; /* of those */
    const double *valid_positions;
    const float *prior;
} Polish;

typedef struct {
    Group group;
    Moments *moments; /* (frames, symbols) */
    float *scan; /* (frames, sites, 2) */
    float *sums, *strength, *signs;
    Symbols *fits;
    double complex *matched;
    Leftover leftover;
    Mode *modes;
    int mode_count;
    Node *nodes;
    float *scratch; /* private to the thread of this rank; the rest is for the group that it leads */
} Workspace;

typedef struct {
    const Polish *polish;
    Pool *pool;
    Arena arena;
    Workspace *workspaces;
} Polisher;

/* Each `group` consecutive frames share a tag. `proposals` has a row a group, and `scans`, `statics` and
 * `mismatches` a row a frame. Each may be NULL. */
typedef struct {
    Polisher *polisher;
    const float *frames, *proposals, *scans, *statics, *mismatches;
    int count, group;
    float *position, *bit_logits, *snr_db, *log_bayes_factor, *radius95, *fit, *more;
} Call;

INLINE int most_seeds(const Polish *polish) {
    return polish->likelihood.tuning.proposed_seeds + polish->likelihood.tuning.scanned_seeds;
}

/* The part of a workspace that grows with the group. */
static void allocate_group(Workspace *w, const Polish *polish, size_t frames, Arena *arena) {
    const Projector *p = &polish->likelihood.projector;
    w->group.count = (int)frames;
    TAKE(arena, w->group.samples, frames * p->symbols * symbol_stride(p) + PAD);
    TAKE(arena, w->group.removed, frames * 2 * symbol_stride(p) + PAD);
    TAKE(arena, w->group.energies, frames);
    TAKE(arena, w->scan, frames * 2 * polish->site_count);
    TAKE(arena, w->fits, frames * most_seeds(polish));
    TAKE(arena, w->matched, frames * FILTERS * p->symbols * most_seeds(polish));
    TAKE(arena, w->moments, frames * p->symbols);
    TAKE(arena, w->signs, frames * p->symbols * most_seeds(polish));
}

/* Leaves the team's first thread with each frame's scan, and each site's strength over the group. A scan that the
 * caller gives is of a frame at its own unit RMS. */
static void scan(const Polish *polish, const float *given, Workspace *w, float *scratch, Team team) {
    const Projector *p = &polish->likelihood.projector;
    for (size_t frame = 0; frame < (size_t)w->group.count; frame++) {
        if (frame && !given) barrier(team);
        if (!given) scan_frame(p, w->group.samples + frame * p->symbols * symbol_stride(p), w->sums, scratch, team);
        for (int i = 0; team.rank == 0 && i < polish->site_count; i++) {
            float *site = w->scan + 2 * (frame * polish->site_count + i);
            if (given) memcpy(site, given + 2 * polish->scan_sites[i], 2 * sizeof *site);
            else write_scan(w->sums + place_of(slot_of(p, polish->sites[i]), 3), 1, site);
            w->strength[i] = (frame ? w->strength[i] : 0) + site[0] + site[1];
        }
    }
}

/* Leaves every thread with the group's leftover, beside its best mode. */
static void test_leftover(const Polish *polish, Workspace *w, float *scratch, Team team) {
    const Likelihood *l = &polish->likelihood;
    const Projector *whole = &polish->leftover.whole;
    for (size_t frame = 0; frame < (size_t)w->group.count; frame++) {
        const int weak = w->modes[0].fits[frame].log_evidence < l->tuning.sure_evidence;
        if (weak) scan_frame(whole, w->group.samples + frame * whole->symbols * symbol_stride(whole), w->sums, scratch, team);
        if (team.rank == 0) {
            const Leftover sum = frame ? w->leftover : (Leftover){0};
            const Leftover new = leftover_of(l, &polish->leftover, &w->group, frame, w->modes, w->scan + 2 * frame * polish->site_count,
                                             weak ? w->sums : NULL, scratch);
            w->leftover = (Leftover){sum.explained + new.explained, sum.unexplained + new.unexplained, fmax(sum.blur, new.blur), sum.more || new.more};
        }
        barrier(team);
    }
}

/* Adds up to `wanted` seeds: the best of `values` that are not next to an earlier seed. Returns the total. */
static int add_peaks(const Polish *polish, const float *values, int size, int wanted, int *seeds, int count) {
    const int columns = polish->likelihood.projector.columns;
    for (; wanted > 0; wanted--) {
        int best = -1;
        float most = -INFINITY;
        for (int i = 0; i < size; i++) {
            if (best >= 0 && !(values[i] > most)) continue;
            int eligible = 1;
            for (int s = 0; eligible && s < count; s++) {
                int a = polish->sites[i], b = polish->sites[seeds[s]];
                eligible = abs(a / columns - b / columns) > 1 || abs(a % columns - b % columns) > 1;
            }
            if (eligible) best = i, most = values[i];
        }
        if (best >= 0) seeds[count++] = best;
    }
    return count;
}

/* Turns the nodes' logarithms into masses, and gives each mode's share. Returns the share of "too weak to see". */
static double weigh_nodes(const Tuning *t, Node *nodes, int modes, double *shares, float *log_bayes_factor) {
    double most = -INFINITY, seen = 0;
    for (int i = 0; i < modes * t->nodes; i++) most = nodes[i].mass > most ? nodes[i].mass : most;
    for (int m = 0; m < modes; m++) {
        shares[m] = 0;
        for (Node *node = nodes + m * t->nodes; node < nodes + (m + 1) * t->nodes; node++)
            shares[m] += node->mass = node->mass > most - 40 ? expf((float)(node->mass - most)) : 0;
        seen += shares[m];
    }
    *log_bayes_factor = most + log(seen);
    const double unseen = 1 / (1 + exp(fmin(most + log(seen / t->unseen_evidence), 700)));
    for (int i = 0; i < modes * t->nodes; i++) nodes[i].mass *= (1 - unseen) / seen;
    for (int m = 0; m < modes; m++) shares[m] *= (1 - unseen) / seen;
    return unseen;
}

static void write_bits(const Mode *modes, const double *shares, int count, size_t frames, int symbols, float *logits) {
    for (size_t frame = 0; frame < frames; frame++)
        for (size_t n = frame * symbols; n < (frame + 1) * symbols - 1; n++) {
            double same = 0;
            for (int m = 0; m < count; m++) same += shares[m] * modes[m].signs[n] * modes[m].signs[n + 1];
            *logits++ = bit_logit(same);
        }
}

/* Leaves out the seeds that the first climb would only give up. A site's energy over a frame, less 0.8 a symbol, is more
 * than its log-likelihood, and the strongest's, less 1.7 a symbol, is less than its own. Returns how many are left. */
static int drop_hopeless_seeds(const Polish *polish, const float *scan, int *seeds, int count) {
    const Tuning *t = &polish->likelihood.tuning;
    const int symbols = polish->likelihood.projector.symbols;
    float most = 0;
    int kept = 0;
    for (int s = 0; s < count; s++) most = fmaxf(most, scan[2 * seeds[s]]);
    const double least = t->prune_ratio * (most - 1.7 * symbols) - 2 * t->prune_margin + 0.8 * symbols;
    for (int s = 0; s < count; s++)
        if (most < 3 * symbols || !(scan[2 * seeds[s]] < least)) seeds[kept++] = seeds[s];
    return kept;
}

static void sow_seeds(const Polish *polish, const float *proposal, Workspace *w) {
    const Tuning *t = &polish->likelihood.tuning;
    const size_t signs = (size_t)w->group.count * polish->likelihood.projector.symbols;
    int seeds[most_seeds(polish)];
    int count = proposal ? add_peaks(polish, proposal, polish->valid_count, t->proposed_seeds, seeds, 0) : 0;
    w->mode_count = add_peaks(polish, w->strength, polish->site_count, t->scanned_seeds, seeds, count);
    if (w->group.count == 1 && !polish->likelihood.suppressed) w->mode_count = drop_hopeless_seeds(polish, w->scan, seeds, w->mode_count);
    for (int m = 0; m < w->mode_count; m++)
        w->modes[m] = (Mode){polish->sines[seeds[m]], polish->delays[seeds[m]], .signs = w->signs + m * signs,
                             .fits = w->fits + m * w->group.count, .matched = w->matched + m * FILTERS * signs};
}

/* From the modes and their nodes to the results. */
static void conclude(const Call *call, size_t index, const float *proposal, Workspace *w) {
    const Polish *polish = call->polisher->polish;
    const Likelihood *l = &polish->likelihood;
    const Tuning *t = &l->tuning;
    const size_t frames = call->group, symbols = l->projector.symbols;
    const Mode *modes = w->modes;
    const int count = w->mode_count;
    double shares[count], centre[2] = {0}, total = 0;
    const double unseen = weigh_nodes(t, w->nodes, count, shares, call->log_bayes_factor + index);
    int nodes = count * t->nodes, likeliest = 0;
    for (int v = 0; v < polish->valid_count; v++) {
        const double *at = polish->valid_positions + 2 * v;
        w->nodes[nodes++] = (Node){{at[0], at[1]}, unseen * (proposal ? proposal : polish->prior)[v]};
    }
    for (const Node *node = w->nodes; node < w->nodes + nodes; node++) {
        total += node->mass;
        for (int axis = 0; axis < 2; axis++) centre[axis] += node->mass * node->position[axis];
    }
    for (int axis = 0; axis < 2; axis++) call->position[2 * index + axis] = centre[axis] /= total;
    call->radius95[index] = covering_radius(w->nodes, nodes, centre, t->coverage * total);
    for (int m = 1; m < count; m++) likeliest = shares[m] > shares[likeliest] ? m : likeliest;
    const double amplitude = modes[likeliest].amplitude;
    call->snr_db[index] = 10 * log10(amplitude * amplitude / (symbol_floats(&l->projector) / 2));
    /* A path that no place in the region can give leaves far less evidence than its own. */
    const int misplaced = call->log_bayes_factor[index] < modes->log_evidence + log(deviation_of(l, modes, 0) * deviation_of(l, modes, 1)) - 9;
    call->more[index] = w->leftover.more || (misplaced && modes->log_evidence > t->sure_evidence);
    call->fit[index] = 1 - w->leftover.unexplained / fmax(w->leftover.explained + w->leftover.unexplained, 1e-30);
    write_bits(modes, shares, count, frames, symbols, call->bit_logits + index * frames * (symbols - 1));
}

/* Lays out the posterior around the workspace's modes, and writes the results. */
static void finish_group(const Call *call, size_t index, double level, Workspace *w, Team team) {
    const Polish *polish = call->polisher->polish;
    const Likelihood *l = &polish->likelihood;
    double mismatch = 0;
    for (int frame = 0; l->suppressed && frame < call->group; frame++) mismatch += call->mismatches[index * call->group + frame] / call->group;
    const double timing = l->tuning.timing_error * fmax(mismatch - 0.01, 0) / l->pilot_span;
    FOR_SHARED(m, team, w->mode_count)
        lay_nodes(l, &polish->region, &w->modes[m], call->group, level, w->leftover.blur, timing, w->nodes + m * l->tuning.nodes);
    barrier(team);
    if (team.rank == 0) conclude(call, index, call->proposals ? call->proposals + index * polish->valid_count : NULL, w);
}

static void polish_group(const Call *call, size_t index, Workspace *w, float *scratch, Team team) {
    const Polish *polish = call->polisher->polish;
    const Likelihood *l = &polish->likelihood;
    const float *proposal = call->proposals ? call->proposals + index * polish->valid_count : NULL;
    const Projector *p = &l->projector;
    const size_t first = index * call->group;
    for (size_t frame = 0; l->suppressed && team.rank == team.size - 1 && frame < (size_t)call->group; frame++)
        write_fitted_away(l, call->statics + (first + frame) * symbol_floats(p), w->group.removed + 2 * frame * symbol_stride(p));
    const double level = fmax(load_group(p, call->frames + first * frame_floats(p), &w->group, w->moments, team), 1e-37);
    scan(polish, call->scans && call->group == 1 ? call->scans + 2 * first * polish->scan_size : NULL, w, scratch, team);
    if (team.rank == 0) sow_seeds(polish, proposal, w);
    find_modes(l, &w->group, w->modes, &w->mode_count, scratch, team);
    test_leftover(polish, w, scratch, team);
    finish_group(call, index, level, w, team);
}
