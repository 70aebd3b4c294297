/* Entry points for the likelihood polish. runtime/estimators/polish.py is the reference. */
#include "arena.h"
#include "pool.h"
#include "posterior.h"

typedef struct {
    Likelihood likelihood;
    Region region;
    int site_count, valid_count;
    const int *sites;             /* that may seed a search: the valid ones first */
    const double *sines, *delays; /* of those */
    const double *valid_positions;
    const float *prior;
} Polish;

/* The scan's sums are taken over this many runs of symbols, so that any number of threads adds alike. */
enum { RUNS = 4 };

typedef struct {
    Group group;
    Moments *moments; /* (frames, symbols) */
    float *sums, *strength, *signs;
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

/* Each `group` consecutive frames share a tag. `proposals` has a row a group, or is NULL. */
typedef struct {
    Polisher *polisher;
    const float *frames, *proposals;
    int count, group;
    float *position, *bit_logits, *snr_db, *log_bayes_factor, *radius95;
} Call;

INLINE int most_seeds(const Polish *polish) {
    return polish->likelihood.tuning.proposed_seeds + polish->likelihood.tuning.scanned_seeds;
}

/* The part of a workspace that grows with the group. */
static void allocate_group(Workspace *w, const Polish *polish, size_t frames, Arena *arena) {
    const Projector *p = &polish->likelihood.projector;
    w->group.count = (int)frames;
    TAKE(arena, w->group.samples, frames * p->symbols * symbol_stride(p) + PAD);
    TAKE(arena, w->group.energies, frames);
    TAKE(arena, w->moments, frames * p->symbols);
    TAKE(arena, w->signs, frames * p->symbols * most_seeds(polish));
}

void polish_destroy(Polisher *polisher) {
    arena_free(&polisher->arena);
    free(polisher);
}

/* `polish` and `pool` must outlive the polisher. Returns NULL when out of memory. */
Polisher *polish_create(const Polish *polish, Pool *pool) {
    const int threads = pool->size;
    Polisher *polisher = calloc(1, sizeof *polisher);
    if (!polisher) return NULL;
    const Projector *p = &polish->likelihood.projector;
    Arena *arena = &polisher->arena;
    polisher->polish = polish;
    polisher->pool = pool;
    TAKE(arena, polisher->workspaces, threads);
    for (int i = 0; i < threads && !arena->failed; i++) {
        Workspace *w = &polisher->workspaces[i];
        allocate_group(w, polish, 1, arena);
        TAKE(arena, w->sums, RUNS * 3 * tiles(p) * PAD);
        TAKE(arena, w->strength, polish->site_count);
        TAKE(arena, w->modes, most_seeds(polish));
        TAKE(arena, w->scratch, projection_floats(p) + filter_floats(p));
        TAKE(arena, w->nodes, most_seeds(polish) * polish->likelihood.tuning.nodes + polish->valid_count);
    }
    if (!arena->failed) return polisher;
    polish_destroy(polisher);
    return NULL;
}

/* Corrects the frames. Returns their RMS. */
static double load_group(const Projector *p, const float *frames, Workspace *w, Team team) {
    const size_t symbols = (size_t)w->group.count * p->symbols;
    const double samples = frame_floats(p) / 2;
    FOR_SHARED(first, team, p->symbols)
        for (size_t n = first; n < symbols; n += p->symbols)
            w->moments[n] = correct_symbol(p, frames + n * symbol_floats(p), w->group.samples + n * symbol_stride(p));
    barrier(team);
    double total = 0;
    for (size_t n = 0; n < symbols; n++) total += w->moments[n].square[0] + w->moments[n].square[1];
    const double level = fmax(sqrt(total / (samples * w->group.count)), 1e-30);
    for (size_t frame = 0; team.rank == 0 && frame < (size_t)w->group.count; frame++) {
        const Moments *m = w->moments + frame * p->symbols;
        double energy = 0;
        for (int n = 0; n < p->symbols; n++) energy += m[n].square[0] + m[n].square[1];
        w->group.energies[frame] = fmax(energy / (level * level), 1e-12 * samples);
    }
    return level;
}

/* Scales one run of a frame's symbols, and sums re^2, im^2 and re im at each site: (tiles, 3, PAD). */
static void scan_run(const Projector *p, float *frame, int run, float factor, float *sums, float *scratch) {
    memset(sums, 0, 3 * tiles(p) * sizeof(float[PAD]));
    for (int n = p->symbols * run / RUNS; n < p->symbols * (run + 1) / RUNS; n++) {
        float *symbol = frame + (size_t)n * symbol_stride(p);
        for (int i = 0; i < symbol_stride(p); i += LANES) store(symbol + i, load(symbol + i) * factor);
        project_symbol(p, symbol, scratch);
        for (int tile = 0, count = tiles(p); tile < count; tile++)
            UNROLL for (int c = 0; c < PAD; c += LANES) {
                vec re = load(scratch + 2 * tile * PAD + c), im = load(scratch + (2 * tile + 1) * PAD + c);
                vec products[] = {re * re, im * im, re * im};
                float *sum = sums + 3 * tile * PAD + c;
                UNROLL for (int k = 0; k < 3; k++) store(sum + k * PAD, load(sum + k * PAD) + products[k]);
            }
    }
}

/* Brings the frames to unit RMS. A site's strength is its energy, plus the part of that which lies along
 * one axis of the complex plane, as BPSK does. The team's first thread is left with the strengths. */
static void scan(const Polish *polish, Workspace *w, double level, float *scratch, Team team) {
    const Projector *p = &polish->likelihood.projector;
    const int floats = 3 * tiles(p) * PAD;
    for (size_t frame = 0; frame < (size_t)w->group.count; frame++) {
        if (frame) barrier(team);
        FOR_SHARED(run, team, RUNS)
            scan_run(p, w->group.samples + frame * p->symbols * symbol_stride(p), run, 1 / level, w->sums + run * floats, scratch);
        barrier(team);
        if (team.rank) continue;
        for (int run = 1; run < RUNS; run++)
            for (int i = 0; i < floats; i += LANES) store(w->sums + i, load(w->sums + i) + load(w->sums + run * floats + i));
        for (int i = 0; i < polish->site_count; i++) {
            const int row = polish->sites[i] / p->columns, column = polish->sites[i] % p->columns;
            const float *sum = w->sums + 3 * tile_of(p, row, column) * PAD + column % PAD;
            float re = sum[0] - sum[PAD], im = 2 * sum[2 * PAD];
            w->strength[i] = (frame ? w->strength[i] : 0) + sum[0] + sum[PAD] + sqrtf(re * re + im * im);
        }
    }
}

/* Adds up to `wanted` seeds: the best of `values` that are not next to an earlier seed. Returns the total. */
static int add_peaks(const Polish *polish, const float *values, int size, int wanted, int *seeds, int count) {
    const int columns = polish->likelihood.projector.columns;
    for (; wanted > 0; wanted--) {
        int best = -1;
        for (int i = 0; i < size; i++) {
            int eligible = best < 0 || values[i] > values[best];
            for (int s = 0; eligible && s < count; s++) {
                int a = polish->sites[i], b = polish->sites[seeds[s]];
                eligible = abs(a / columns - b / columns) > 1 || abs(a % columns - b % columns) > 1;
            }
            if (eligible) best = i;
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
            same = clamp(same, -1, 1);
            *logits++ = log((1 - same + 1e-5) / (1 + same + 1e-5));
        }
}

static void sow_seeds(const Polish *polish, const float *proposal, Workspace *w) {
    const Tuning *t = &polish->likelihood.tuning;
    const size_t signs = (size_t)w->group.count * polish->likelihood.projector.symbols;
    int seeds[most_seeds(polish)];
    int count = proposal ? add_peaks(polish, proposal, polish->valid_count, t->proposed_seeds, seeds, 0) : 0;
    w->mode_count = add_peaks(polish, w->strength, polish->site_count, t->scanned_seeds, seeds, count);
    for (int m = 0; m < w->mode_count; m++)
        w->modes[m] = (Mode){polish->sines[seeds[m]], polish->delays[seeds[m]], .signs = w->signs + m * signs};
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
    write_bits(modes, shares, count, frames, symbols, call->bit_logits + index * frames * (symbols - 1));
}

static void polish_group(const Call *call, size_t index, Workspace *w, float *scratch, Team team) {
    const Polish *polish = call->polisher->polish;
    const Likelihood *l = &polish->likelihood;
    const float *proposal = call->proposals ? call->proposals + index * polish->valid_count : NULL;
    const double level = load_group(&l->projector, call->frames + index * call->group * frame_floats(&l->projector), w, team);
    scan(polish, w, level, scratch, team);
    if (team.rank == 0) sow_seeds(polish, proposal, w);
    find_modes(l, &w->group, w->modes, &w->mode_count, scratch, team);
    FOR_SHARED(m, team, w->mode_count)
        lay_nodes(l, &polish->region, &w->modes[m], call->group, level, w->nodes + m * l->tuning.nodes);
    barrier(team);
    if (team.rank == 0) conclude(call, index, proposal, w);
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
    if (!arena.failed) pool_run(polisher->pool, polish_job, &task);
    arena_free(&arena);
    return arena.failed;
}

int polish_struct_size(void) { return sizeof(Polish) + sizeof(Call); }
