/* One INT8 layer by itself, so that the tests can hold each form of its arithmetic to the integer reference. */
#include "int8.h"
#include "arena.h"

typedef struct {
    const Int8Dense *layer;
} Int8Runner;

typedef struct {
    Int8Runner *runner;
    const float *in;
    float *out;
    int rows;
    int finish;    /* a `Finish` */
    int *used_dot; /* is set to whether the processor's dot-product instruction ran */
} Call;

/* `layer` must outlive the runner. It needs no threads. Returns NULL when out of memory. */
Int8Runner *int8_create(const Int8Dense *layer, void *pool) {
    Int8Runner *runner = malloc(sizeof *runner);
    if (runner) runner->layer = layer;
    return runner;
}

void int8_destroy(Int8Runner *runner) { free(runner); }

/* Returns 1 when out of memory. */
int int8_run(const Call *call) {
    const Int8Dense *layer = call->runner->layer;
    Arena arena = {0};
    float *scratch;
    TAKE(&arena, scratch, int8_scratch_floats(call->rows, layer->inputs));
    if (!arena.failed) dense_int8(layer, call->in, call->out, call->rows, call->finish, scratch);
    *call->used_dot = uses_dot(layer);
    arena_free(&arena);
    return arena.failed;
}

int int8_struct_size(void) { return sizeof(Int8Dense) + sizeof(Call); }
