/* Entry points for the polish, for finishing a search that a GPU began, and for Grid-LS. */
#include "polish.h"

void polish_destroy(Polisher *polisher) {
    arena_free(&polisher->arena);
    free(polisher);
}

/* `polish` and `pool` must outlive the polisher. Returns NULL when out of memory. */
Polisher *polish_create(const Polish *polish, Pool *pool) {
    const int threads = pool->size;
    Polisher *polisher = calloc(1, sizeof *polisher);
    if (!polisher) return NULL;
    Arena *arena = &polisher->arena;
    polisher->polish = polish;
    polisher->pool = pool;
    TAKE(arena, polisher->workspaces, threads);
    for (int i = 0; i < threads && !arena->failed; i++) {
        Workspace *w = &polisher->workspaces[i];
        allocate_group(w, polish, 1, arena);
        TAKE(arena, w->sums, RUNS * sum_floats(&polish->leftover.whole));
        TAKE(arena, w->strength, polish->site_count);
        TAKE(arena, w->modes, most_seeds(polish));
        TAKE(arena, w->scratch, leftover_floats(&polish->leftover));
        TAKE(arena, w->nodes, most_seeds(polish) * polish->likelihood.tuning.nodes + polish->valid_count);
    }
    if (!arena->failed) return polisher;
    polish_destroy(polisher);
    return NULL;
}

typedef struct {
    const Call *call;
    Workspace *shared;
} Task;

/* Threads take whole frames while there are enough to go round, and share each of the rest, and each group. */
static void polish_job(void *argument, Team team) {
    const Task *task = argument;
    const Call *call = task->call;
    Workspace *own = &call->polisher->workspaces[team.rank];
    const int whole = call->group == 1 ? call->count - call->count % team.size : 0;
    for (int i; (i = take_item(team)) < whole;) polish_group(call, i, own, own->scratch, ALONE);
    for (int i = whole; i < call->count / call->group; i++) {
        if (i > 0) barrier(team);
        polish_group(call, i, task->shared, own->scratch, team);
    }
}

/* Frames must be finite. Returns 0, or 1 when there is no memory for a group. */
int polish_run(const Call *call) {
    Polisher *polisher = call->polisher;
    Arena arena = {0};
    Workspace larger = polisher->workspaces[0];
    if (call->group > 1) allocate_group(&larger, polisher->polish, call->group, &arena);
    Task task = {call, call->group > 1 ? &larger : polisher->workspaces};
    if (!arena.failed) pool_run(polisher->pool, polish_job, &task, call->count);
    arena_free(&arena);
    return arena.failed;
}

/* Modes that a GPU found, for single frames: `modes` is (frames, seeds, mode_doubles), and `leftovers` (frames, 4). */
typedef struct {
    Call call;
    const double *levels, *modes, *leftovers;
    float *signs;
    int mode_doubles;
} Found;

static void conclude_job(void *argument, Team team) {
    const Found *found = argument;
    const Polish *polish = found->call.polisher->polish;
    Workspace *w = &found->call.polisher->workspaces[team.rank];
    const int seeds = most_seeds(polish);
    for (size_t i; (i = take_item(team)) < (size_t)found->call.count;) {
        for (size_t seed = i * seeds; seed < (i + 1) * seeds; seed++) {
            const double *m = found->modes + seed * found->mode_doubles;
            w->modes[seed % seeds] = (Mode){m[0], m[1], m[2], {m[3], m[4]}, m[5], m[6], found->signs + seed * polish->likelihood.projector.symbols};
        }
        const double *left = found->leftovers + 4 * i;
        w->mode_count = prune_modes(&polish->likelihood, w->modes, seeds);
        w->leftover = (Leftover){left[0], left[1], left[2], left[3] != 0};
        finish_group(&found->call, i, fmax(found->levels[i], 1e-37), w, ALONE);
    }
}

void conclude_run(Found *found) { pool_run(found->call.polisher->pool, conclude_job, found, found->call.count); }

/* Grid-LS, on the polisher's own lattice and memory. Outputs have a row a frame; `scans` is (frames, scan_size, 2). */
typedef struct {
    Polisher *polisher;
    const float *frames;
    int count;
    double *level;
    int *best;
    float *bit_logits, *scans;
} GridCall;

static void grid_frame(const GridCall *call, size_t i, Workspace *w, float *scratch, Team team) {
    const Polish *polish = call->polisher->polish;
    const Projector *p = &polish->likelihood.projector;
    const double level = load_group(p, call->frames + i * frame_floats(p), &w->group, w->moments, team);
    if (team.rank == 0) call->level[i] = level;
    if (!isfinite(level)) return;
    scan(polish, NULL, w, scratch, team);
    if (team.rank) return;
    int best = 0;
    for (int s = 0; s < polish->site_count; s++) {
        memcpy(call->scans + 2 * (i * polish->scan_size + polish->scan_sites[s]), w->scan + 2 * s, sizeof(float[2]));
        best = s < polish->valid_count && w->scan[2 * s] > w->scan[2 * best] ? s : best;
    }
    double complex matched[FILTERS * p->symbols];
    build_filters(&polish->likelihood, &(Mode){polish->sines[best], polish->delays[best]}, scratch);
    apply_filters(p, scratch, w->group.samples, p->symbols, matched, p->symbols);
    const double noise_power = fmax(1 - w->scan[2 * best] / (frame_floats(p) / 2), 1e-5);
    for (int n = 1; n < p->symbols; n++)
        call->bit_logits[i * (p->symbols - 1) + n - 1] = -2 * creal(times(matched[n], conj(matched[n - 1]))) / noise_power;
    call->best[i] = best;
}

static void grid_job(void *argument, Team team) {
    const GridCall *call = argument;
    Workspace *workspaces = call->polisher->workspaces, *own = &workspaces[team.rank];
    const int whole = call->count - call->count % team.size;
    for (int i; (i = take_item(team)) < whole;) grid_frame(call, i, own, own->scratch, ALONE);
    for (int i = whole; i < call->count; i++) {
        if (i > 0) barrier(team);
        grid_frame(call, i, workspaces, own->scratch, team);
    }
}

void grid_run(GridCall *call) { pool_run(call->polisher->pool, grid_job, call, call->count); }

int polish_struct_size(void) { return sizeof(Polish) + sizeof(Call) + sizeof(GridCall) + sizeof(Found); }
