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

typedef struct {
    Group group;
    float *projected, *sums, *strength, *filters, *signs;
    Node *nodes;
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
    TAKE(arena, w->group.samples, frames * p->symbols * symbol_stride(p));
    TAKE(arena, w->group.energies, frames);
    TAKE(arena, w->signs, frames * p->symbols * most_seeds(polish));
}

void polish_destroy(Polisher *polisher) {
    if (polisher->pool) pool_destroy(polisher->pool);
    arena_free(&polisher->arena);
    free(polisher);
}

/* `polish` must outlive the polisher. Returns NULL when out of memory or threads. */
Polisher *polish_create(const Polish *polish, int threads) {
    Polisher *polisher = calloc(1, sizeof *polisher);
    if (!polisher) return NULL;
    const Projector *p = &polish->likelihood.projector;
    Arena *arena = &polisher->arena;
    polisher->polish = polish;
    TAKE(arena, polisher->workspaces, threads);
    for (int i = 0; i < threads && !arena->failed; i++) {
        Workspace *w = &polisher->workspaces[i];
        allocate_group(w, polish, 1, arena);
        TAKE(arena, w->projected, projection_floats(p));
        TAKE(arena, w->sums, 3 * p->rows * padded(p->columns));
        TAKE(arena, w->strength, polish->site_count);
        TAKE(arena, w->filters, 2 * FILTERS * symbol_stride(p));
        TAKE(arena, w->nodes, most_seeds(polish) * polish->likelihood.tuning.nodes + polish->valid_count);
    }
    if (!arena->failed && (polisher->pool = pool_create(threads))) return polisher;
    polish_destroy(polisher);
    return NULL;
}

/* Corrects the frames and brings them to unit RMS. Returns the level that was divided out. */
static double load_group(const Projector *p, const float *frames, Group *group) {
    const size_t symbols = (size_t)group->count * p->symbols, stride = symbol_stride(p);
    const double samples = frame_floats(p) / 2;
    double total = 0;
    memset(group->energies, 0, group->count * sizeof *group->energies);
    for (size_t n = 0; n < symbols; n++) {
        Moments moments = correct_symbol(p, frames + n * symbol_floats(p), group->samples + n * stride);
        group->energies[n / p->symbols] += moments.square[0] + moments.square[1];
        total += moments.square[0] + moments.square[1];
    }
    const double level = fmax(sqrt(total / (samples * group->count)), 1e-30);
    const float factor = 1 / level;
    for (size_t i = 0; i < symbols * stride; i += LANES) store(group->samples + i, load(group->samples + i) * factor);
    for (int f = 0; f < group->count; f++) group->energies[f] = fmax(group->energies[f] / (level * level), 1e-12 * samples);
    return level;
}

/* Each site's energy, plus the part of it that lies along one axis of the complex plane, as BPSK does. */
static void scan(const Polish *polish, Workspace *w) {
    const Projector *p = &polish->likelihood.projector;
    const int width = padded(p->columns), plane = p->rows * width;
    memset(w->strength, 0, polish->site_count * sizeof *w->strength);
    for (size_t frame = 0; frame < (size_t)w->group.count; frame++) {
        memset(w->sums, 0, 3 * plane * sizeof *w->sums);
        for (int n = 0; n < p->symbols; n++) {
            project_symbol(p, w->group.samples + (frame * p->symbols + n) * symbol_stride(p), w->projected);
            for (int row = 0; row < plane; row += width)
                for (int c = 0; c < width; c += LANES) {
                    vec re = load(w->projected + 2 * row + c), im = load(w->projected + 2 * row + width + c);
                    vec products[] = {re * re, im * im, re * im};
                    UNROLL for (int k = 0; k < 3; k++)
                        store(w->sums + k * plane + row + c, load(w->sums + k * plane + row + c) + products[k]);
                }
        }
        for (int i = 0; i < polish->site_count; i++) {
            const float *sum = w->sums + polish->sites[i] / p->columns * width + polish->sites[i] % p->columns;
            float re = sum[0] - sum[plane], im = 2 * sum[2 * plane];
            w->strength[i] += sum[0] + sum[plane] + sqrtf(re * re + im * im);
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

static void polish_group(const Call *call, size_t index, Workspace *w) {
    const Polish *polish = call->polisher->polish;
    const Likelihood *l = &polish->likelihood;
    const Tuning *t = &l->tuning;
    const size_t frames = call->group, symbols = l->projector.symbols;
    const float *proposal = call->proposals ? call->proposals + index * polish->valid_count : NULL;
    const double level = load_group(&l->projector, call->frames + index * frames * frame_floats(&l->projector), &w->group);

    int seeds[most_seeds(polish)];
    int count = proposal ? add_peaks(polish, proposal, polish->valid_count, t->proposed_seeds, seeds, 0) : 0;
    scan(polish, w);
    count = add_peaks(polish, w->strength, polish->site_count, t->scanned_seeds, seeds, count);
    Mode modes[count];
    for (int m = 0; m < count; m++)
        modes[m] = (Mode){polish->sines[seeds[m]], polish->delays[seeds[m]], .signs = w->signs + m * frames * symbols};
    count = find_modes(l, &w->group, modes, count, w->filters);

    double shares[count], centre[2] = {0}, total = 0;
    for (int m = 0; m < count; m++) lay_nodes(l, &polish->region, &modes[m], call->group, level, w->nodes + m * t->nodes);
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

static void polish_job(void *argument, Team team) {
    const Call *call = argument;
    for (int i; (i = take_item(team)) < call->count;) polish_group(call, i, &call->polisher->workspaces[team.rank]);
}

/* Frames must be finite. Returns 0, or 1 when there is no memory for a group. */
int polish_run(Call *call) {
    Polisher *polisher = call->polisher;
    if (call->group == 1) {
        pool_run(polisher->pool, polish_job, call, call->count > 1);
        return 0;
    }
    Arena arena = {0};
    Workspace larger = polisher->workspaces[0];
    allocate_group(&larger, polisher->polish, call->group, &arena);
    uint64_t mode = flush_denormals();
    for (int i = 0; !arena.failed && i < call->count / call->group; i++) polish_group(call, i, &larger);
    restore_float_mode(mode);
    arena_free(&arena);
    return arena.failed;
}

int polish_struct_size(void) { return sizeof(Polish) + sizeof(Call); }
