/* Entry points for the front end and the network. runtime/native/network.py calls them. */
#include "heads.h"

typedef struct {
    FrontEnd front;
    Trunk trunk;
    Heads heads;
} Network;

typedef struct {
    Evidence evidence;
    TrunkState trunk;
    HeadState heads;
    float *scratch; /* private to the thread of this rank; the rest is for the frame that it leads */
} Workspace;

enum { STAGES = 4 }; /* front end, trunk, heads, detector */

typedef struct {
    const Network *network;
    Pool *pool;
    Arena arena;
    Workspace *workspaces;
    double stage_seconds[STAGES];
} Runner;

/* Outputs have a row for each frame. With `statistics` set, only the front end runs. With
 * `position`, `bit_logits`, `features` or `scans` NULL, the work for it is skipped. */
typedef struct {
    Runner *runner;
    const float *frames;
    int count;
    double *level;
    float *statistics, *projections, *position, *posterior, *bit_logits, *features, *scores, *scans;
} Call;

void network_destroy(Runner *runner) {
    arena_free(&runner->arena);
    free(runner);
}

/* `network` and `pool` must outlive the runner. Returns NULL when out of memory. */
Runner *network_create(const Network *network, Pool *pool) {
    const int threads = pool->size;
    Runner *runner = calloc(1, sizeof *runner);
    if (!runner) return NULL;
    const FrontEnd *f = &network->front;
    const Trunk *t = &network->trunk;
    Arena *arena = &runner->arena;
    runner->network = network;
    runner->pool = pool;
    TAKE(arena, runner->workspaces, threads);
    for (int i = 0; i < threads && !arena->failed; i++) {
        Workspace *w = &runner->workspaces[i];
        evidence_allocate(&w->evidence, f, arena);
        trunk_allocate(&w->trunk, t, &f->projector, arena);
        heads_allocate(&w->heads, &network->heads, t, f, arena);
        TAKE(arena, w->scratch, frontend_scratch_floats(f) + trunk_scratch_floats(t, &f->projector) +
                                    heads_scratch_floats(&network->heads, t, f->projector.symbols));
    }
    if (!arena->failed) return runner;
    network_destroy(runner);
    return NULL;
}

static void write_evidence(const Call *call, size_t i, const Evidence *e, Team team) {
    const FrontEnd *f = &call->runner->network->front;
    const Projector *p = &f->projector;
    for (int row = share_start(team, p->rows); row < share_end(team, p->rows); row++)
        row_statistics(f, e, row, call->statistics + (i * p->rows + row) * p->columns * STATISTICS, STATISTICS);
    for (int v = share_start(team, f->valid_count); v < share_end(team, f->valid_count); v++)
        site_projections(f, e, v, call->projections + (i * f->valid_count + v) * p->symbols * 2);
}

static void receive_frame(const Call *call, size_t i, Workspace *w, float *scratch, Team team) {
    const Network *network = call->runner->network;
    const FrontEnd *f = &network->front;
    const int channels = network->trunk.channels, valid = f->valid_count;
    const int wanted = call->features ? network->trunk.halo_count : valid;
    double marks[STAGES + 1] = {seconds_now()};

    double level = gather_evidence(f, &w->evidence, call->frames + i * frame_floats(&f->projector), scratch, team);
    if (team.rank == 0) call->level[i] = level;
    if (!isfinite(level)) return;
    if (call->statistics) {
        write_evidence(call, i, &w->evidence, team);
        return;
    }
    const Projector *p = &f->projector;
    for (int row = share_start(team, p->rows); call->scans && row < share_end(team, p->rows); row++)
        row_scan(f, &w->evidence, row, call->scans + 2 * (i * p->rows + row) * p->columns);
    marks[1] = seconds_now();
    run_trunk(&network->trunk, f, &w->evidence, &w->trunk, wanted, scratch, team);
    marks[2] = seconds_now();
    score_sites(&network->heads, &w->heads, w->trunk.selected, channels, valid, wanted, call->position != NULL, scratch, team);
    if (team.rank == 0) locate(&w->heads, valid, call->posterior + i * valid, call->position ? call->position + 2 * i : NULL);
    if (team.rank == team.size - 1 && call->features) {
        memcpy(call->features + i * wanted * channels, w->heads.features, sizeof(float) * wanted * channels);
        memcpy(call->scores + i * valid, w->heads.scores, sizeof(float) * valid);
    }
    marks[3] = seconds_now();
    if (call->bit_logits)
        detect_bits(&network->heads, &w->heads, f, &w->evidence, channels,
                    call->bit_logits + i * (f->projector.symbols - 1), scratch, team);
    marks[4] = seconds_now();
    for (int stage = 0; call->count == 1 && team.rank == 0 && stage < STAGES; stage++)
        call->runner->stage_seconds[stage] = marks[stage + 1] - marks[stage];
}

/* Threads take whole frames while there are enough to go round, and share each of the rest. */
static void receive_job(void *argument, Team team) {
    const Call *call = argument;
    Workspace *workspaces = call->runner->workspaces, *own = &workspaces[team.rank];
    const int whole = call->count - call->count % team.size;
    for (int i; (i = take_item(team)) < whole;) receive_frame(call, i, own, own->scratch, ALONE);
    for (int i = whole; i < call->count; i++) {
        if (i > 0) barrier(team);
        receive_frame(call, i, &workspaces[0], own->scratch, team);
    }
}

void network_run(Call *call) { pool_run(call->runner->pool, receive_job, call, call->count); }

/* How long each stage of the last single-frame call took. */
void network_stage_seconds(const Runner *runner, double *out) {
    memcpy(out, runner->stage_seconds, sizeof runner->stage_seconds);
}

int network_struct_size(void) { return sizeof(Network) + sizeof(Block) + sizeof(Call); }
