/* Entry points for suppression. */
#include "suppress.h"

#include "pool.h"

typedef struct {
    const Suppression *suppression;
    Pool *pool;
    Arena arena;
    Locking *workspaces;
} Suppressor;

/* Outputs have a row a frame. */
typedef struct {
    Suppressor *suppressor;
    const float *frames;
    int count;
    float *suppressed, *statics;
    char *own_gains;
    float *mismatches;
    int *refusals;
} Call;

void suppress_destroy(Suppressor *suppressor) {
    arena_free(&suppressor->arena);
    free(suppressor);
}

/* `suppression` and `pool` must outlive the suppressor. Returns NULL when out of memory. */
Suppressor *suppress_create(const Suppression *suppression, Pool *pool) {
    Suppressor *suppressor = calloc(1, sizeof *suppressor);
    if (!suppressor) return NULL;
    *suppressor = (Suppressor){suppression, pool};
    TAKE(&suppressor->arena, suppressor->workspaces, pool->size);
    for (int i = 0; i < pool->size && !suppressor->arena.failed; i++)
        locking_allocate(&suppressor->workspaces[i], suppression, &suppressor->arena);
    if (!suppressor->arena.failed) return suppressor;
    suppress_destroy(suppressor);
    return NULL;
}

static void suppress_row(const Call *call, size_t i, int rank) {
    const Suppression *s = call->suppressor->suppression;
    const size_t symbol = 2 * s->antennas * s->pilots, frame = s->symbols * symbol;
    const Suppressed out = {call->suppressed + i * frame, call->statics + i * symbol, call->own_gains + i * s->antennas,
                            call->mismatches + i};
    call->refusals[i] = suppress_frame(s, &call->suppressor->workspaces[rank], call->frames + i * frame, out);
}

static void suppress_job(void *argument, Team team) {
    const Call *call = argument;
    for (int i; (i = take_item(team)) < call->count;) suppress_row(call, i, team.rank);
}

/* One frame takes less time than waking a worker does. */
void suppress_run(Call *call) {
    if (call->count > 1) {
        pool_run(call->suppressor->pool, suppress_job, call, call->count);
        return;
    }
    const uint64_t mode = flush_denormals();
    suppress_row(call, 0, 0);
    restore_float_mode(mode);
}

int suppress_struct_size(void) { return sizeof(Suppression) + sizeof(Call); }
