/* Each site's energy over a frame, from which Grid-LS and the polish start. */
#pragma once

#include "likelihood.h"

/* The sums are taken over this many runs of symbols, so that any number of threads adds alike. */
enum { RUNS = 4 };

INLINE int sum_floats(const Projector *p) { return 3 * tiles(p) * PAD; }

/* Corrects a group's frames and brings them to unit RMS. Returns the RMS that they had. */
static double load_group(const Projector *p, const float *frames, Group *group, Moments *moments, Team team) {
    const size_t symbols = (size_t)group->count * p->symbols;
    const double samples = frame_floats(p) / 2;
    FOR_SHARED(first, team, p->symbols)
        for (size_t n = first; n < symbols; n += p->symbols)
            moments[n] = correct_symbol(p, frames + n * symbol_floats(p), group->samples + n * symbol_stride(p));
    barrier(team);
    double total = 0;
    for (size_t n = 0; n < symbols; n++) total += moments[n].square[0] + moments[n].square[1];
    const double rms = sqrt(total / (samples * group->count)), level = fmax(rms, 1e-37);
    for (size_t frame = 0; team.rank == 0 && frame < (size_t)group->count; frame++) {
        const Moments *m = moments + frame * p->symbols;
        double energy = 0;
        for (int n = 0; n < p->symbols; n++) energy += m[n].square[0] + m[n].square[1];
        group->energies[frame] = fmax(energy / (level * level), 1e-12 * samples);
    }
    const float root = sqrt(1 / level); /* in two steps, since 1 / level may not be a normal float */
    FOR_SHARED(first, team, p->symbols)
        for (size_t n = first; n < symbols; n += p->symbols) {
            float *symbol = group->samples + n * symbol_stride(p);
            for (int i = 0; i < symbol_stride(p); i += LANES) store(symbol + i, load(symbol + i) * root * root);
        }
    barrier(team);
    return rms;
}

/* Sums re^2, im^2 and re im at each site of a frame. `sums` has room for RUNS times sum_floats(), and the team's
 * first thread is left with the totals in the first of them. */
static void scan_frame(const Projector *p, const float *frame, float *sums, float *scratch, Team team) {
    const int floats = sum_floats(p);
    FOR_SHARED(run, team, RUNS) {
        memset(sums + run * floats, 0, floats * sizeof *sums);
        for (int n = p->symbols * run / RUNS; n < p->symbols * (run + 1) / RUNS; n++) {
            project_symbol(p, frame + (size_t)n * symbol_stride(p), scratch);
            for (int tile = 0, count = tiles(p); tile < count; tile++) add_moments(scratch + 2 * tile * PAD, sums + run * floats + 3 * tile * PAD);
        }
    }
    barrier(team);
    for (int run = 1; team.rank == 0 && run < RUNS; run++)
        for (int i = 0; i < floats; i += LANES) store(sums + i, load(sums + i) + load(sums + run * floats + i));
}
