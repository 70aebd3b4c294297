/* Entry points for locating. runtime/polish/native/locate.py calls them. */
#include "locate.h"

#include "pool.h"

typedef struct {
    const Locating *locating;
    Pool *pool;
    Arena arena;
    Surveyor *surveyors;
} Locator;

void locate_destroy(Locator *locator) {
    arena_free(&locator->arena);
    free(locator);
}

/* `locating` and `pool` must outlive the locator. Returns NULL when out of memory. */
Locator *locate_create(const Locating *locating, Pool *pool) {
    Locator *locator = calloc(1, sizeof *locator);
    if (!locator) return NULL;
    *locator = (Locator){locating, pool};
    TAKE(&locator->arena, locator->surveyors, pool->size);
    for (int i = 0; i < pool->size && !locator->arena.failed; i++)
        surveyor_allocate(&locator->surveyors[i], locating, &locator->arena);
    if (!locator->arena.failed) return locator;
    locate_destroy(locator);
    return NULL;
}

typedef struct {
    const Locator *locator;
    const TagChannel *tags;
    int count;
    Fix *fixes;
} Call;

typedef struct {
    Call call;
    float *nulls; /* `null_floats` for each thread */
    size_t null_floats;
} Task;

static void locate_row(const Task *task, int row, int thread) {
    const Locating *l = task->call.locator->locating;
    const TagChannel *seen = &task->call.tags[row];
    Surveyor *w = &task->call.locator->surveyors[thread];
    w->nulls = nulls_from(seen->nulls, seen->null_count, l->beams.entries, task->nulls + thread * task->null_floats);
    task->call.fixes[row] = locate_tag(l, seen, w);
}

static void locate_job(void *argument, Team team) {
    const Task *task = argument;
    for (int row; (row = take_item(team)) < task->call.count;) locate_row(task, row, team.rank);
}

/* Returns 0, or 1 when out of memory. One tag takes less time than waking a worker does. */
int locate_run(const Call *call) {
    const Locator *locator = call->locator;
    const int count = call->count;
    Arena arena = {0};
    Task task = {*call};
    for (int row = 0; row < count; row++) {
        const size_t floats = (size_t)call->tags[row].null_count * 2 * locator->locating->beams.width;
        task.null_floats = floats > task.null_floats ? floats : task.null_floats;
    }
    if (!TAKE(&arena, task.nulls, locator->pool->size * task.null_floats)) return 1;
    if (count == 1) {
        const uint64_t mode = flush_denormals();
        locate_row(&task, 0, 0);
        restore_float_mode(mode);
    } else {
        pool_run(locator->pool, locate_job, &task, count);
    }
    arena_free(&arena);
    return 0;
}

int locate_struct_size(void) { return sizeof(Locating) + sizeof(Call) + sizeof(TagChannel) + sizeof(Fix); }
