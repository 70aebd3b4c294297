/* Entry points for separation. runtime/polish/native/separate.py calls them. */
#include "acquire.h"

typedef struct {
    const Separation *separation;
    Pool *pool;
    Arena arena;
    Group *groups;      /* for one frame, for each thread */
    Scratch *scratches; /* for each thread */
    float *correction;
} Separator;

/* All but the level and the colour are of the frame's group, in the row of its first frame. */
typedef struct {
    double level, peaks, log_evidence, more, in_doubt;
    Colour colour;
} Summary;

/* The parts of one row of `Call.rows`, in their order. */
typedef struct {
    TagNumbers *numbers;
    Summary *summary;
    double *peaks; /* (most_peaks, 2 + 2 unknowns) */
    float *channel, *matched, *signs, *bit_logits;
} Row;

/* `nulls` is (count, null_count, entries). `posteriors`, `levels` and `scans` are a network's `Proposal`, or NULL. With
 * `energies` (count, the region's beams), only the scan is done. `samples` is what a pass over a frame's tags writes.
 */
typedef struct {
    Separator *separator;
    const float *frames;
    char *rows;
    const float *nulls;
    int count, null_count, group, gate;
    const float *correction, *posteriors;
    const double *levels;
    const float *scans;
    float *energies, *samples;
    const double *taken;
} Call;

static Row row_of(const Call *call, size_t index) {
    const Separation *s = call->separator->separation;
    const Beams *b = &s->beams;
    const size_t peaks = most_peaks(s) * (2 + 2 * b->unknowns), floats = 2 * b->entries + 4 * b->symbols;
    const size_t bytes = sizeof(TagNumbers) + sizeof(Summary) + peaks * sizeof(double) + floats * sizeof(float);
    Row row = {(TagNumbers *)(call->rows + index * bytes)};
    row.summary = (Summary *)(row.numbers + 1);
    row.peaks = (double *)(row.summary + 1);
    row.channel = (float *)(row.peaks + peaks);
    row.matched = row.channel + 2 * b->entries;
    row.signs = row.matched + 2 * b->symbols;
    row.bit_logits = row.signs + b->symbols;
    return row;
}

void separate_destroy(Separator *separator) {
    arena_free(&separator->arena);
    free(separator);
}

/* `separation` and `pool` must outlive the separator. Returns NULL when out of memory. */
Separator *separate_create(const Separation *separation, Pool *pool) {
    Separator *separator = calloc(1, sizeof *separator);
    if (!separator) return NULL;
    Arena *arena = &separator->arena;
    *separator = (Separator){separation, pool};
    TAKE(arena, separator->groups, pool->size);
    TAKE(arena, separator->scratches, pool->size);
    TAKE(arena, separator->correction, 2 * separation->beams.width);
    for (int i = 0; i < pool->size && !arena->failed; i++) {
        group_allocate(&separator->groups[i], separation, 1, pool->size, arena);
        scratch_allocate(&separator->scratches[i], separation, arena);
    }
    if (!arena->failed) return separator;
    separate_destroy(separator);
    return NULL;
}

static void write_tag(const Beams *b, const Tag *tag, double unit, Row row) {
    *row.numbers = tag->numbers;
    row.numbers->noise_rms *= unit;
    row.numbers->scale *= unit;
    memcpy(row.signs, tag->signs, b->symbols * sizeof(float));
    to_interleaved(tag->matched, b->symbols, row.matched);
    to_interleaved(tag->channel, b->entries, row.channel);
}

/* DBPSK's decoder, on the mean over the peaks of each product of neighbouring signs. */
static void write_bits(const Beams *b, const Group *g, int frame, const double *shares, float *bit_logits) {
    const float sure = 1 + b->tuning.sign_floor;
    float same[padded(b->symbols)];
    memset(same, 0, sizeof same);
    for (int p = 0; p < g->peak_count; p++) {
        const float *signs = g->peaks[p].tags[frame].signs, share = shares[p];
        for (int n = 1; n < b->symbols; n++) same[n - 1] += share * signs[n] * signs[n - 1];
    }
    for (int n = 0; n < b->symbols; n += LANES) {
        const vec mean = vmax(vmin(load(same + n), splat(1)), splat(-1));
        store(same + n, vlog((sure - mean) / (sure + mean)));
    }
    memcpy(bit_logits, same, (b->symbols - 1) * sizeof *same);
}

static void write_group(const Call *call, size_t first, Group *g, Scratch *w) {
    const Separation *s = call->separator->separation;
    const Beams *b = &s->beams;
    double shares[most_peaks(s)];
    Summary summary = {0, g->peak_count, weigh_peaks(s, g, shares), 0, g->in_doubt, {1, 1}};
    for (int p = 0; p < g->peak_count; p++) {
        double *peak = row_of(call, first).peaks + p * (2 + 2 * b->unknowns);
        peak[0] = g->peaks[p].log_evidence;
        peak[1] = g->peaks[p].amplitude;
        memcpy(peak + 2, g->peaks[p].path, b->unknowns * sizeof *peak);
        memcpy(peak + 2 + b->unknowns, g->peaks[p].variances, b->unknowns * sizeof *peak);
    }
    for (int i = g->count - 1; i >= 0; i--) {
        const Row row = row_of(call, first + i);
        Tag *tag = &g->peaks->tags[i];
        write_bits(b, g, i, shares, row.bit_logits);
        if (g->peak_count) {
            summary.more = summary.more || holds_more(s, g, i, &w->fitter);
            tag->numbers.constellation =
                constellation_of(&b->tuning, &tag->numbers.symbols, tag->matched, tag->signs, b->symbols);
            if (s->symbol_fit.mean_removed)
                summary.colour = colour_of(b, &g->frames[i], tag, s->colour_symbols, s->noise_dimensions, w->residual);
            write_tag(b, tag, g->frames[i].unit, row);
        }
        summary.level = g->frames[i].unit * sqrt(g->frames[i].energy / ((double)b->symbols * b->entries));
        *row.summary = summary;
    }
}

typedef struct {
    const Call *call;
    Group *shared;
    float *nulls; /* room for each thread's */
    double unit;  /* of the correction */
} Task;

static void acquire_group(const Task *task, size_t index, Group *g, int thread, Team team) {
    const Call *call = task->call;
    const Separation *s = call->separator->separation;
    const Beams *b = &s->beams;
    const size_t first = index * g->count, floats = 2 * b->entries;
    Scratch *w = &call->separator->scratches[thread];
    for (size_t i = 0; i < (size_t)g->count; i++) {
        const float *samples = call->frames + (first + i) * b->symbols * floats;
        g->frames[i] = (Frame){samples, call->separator->correction, .unit = task->unit, .team = team};
    }
    float *room = task->nulls + (size_t)thread * call->null_count * 2 * b->width;
    g->nulls = nulls_from(call->nulls + first * call->null_count * floats, call->null_count, b->entries, room);
    g->peak_count = g->in_doubt = 0;
    const int given =
        call->scans && s->scan_sites && take_scan(s, g, call->levels[index], call->scans + index * s->scan_size * 2);
    const int finite = given || scale_frames(b, g);
    if (finite && !given) scan_group(s, g, 0, w);
    if (finite && !call->energies)
        find_peaks(s, g, call->posteriors ? call->posteriors + index * s->sites : NULL, call->gate, w);
    write_group(call, first, g, w);
    if (finite && call->energies)
        memcpy(call->energies + index * s->region.count, g->energies, s->region.count * sizeof(float));
}

/* Threads take whole frames while there are enough to go round, and share each of the rest, and each group. */
static void acquire_job(void *argument, Team team) {
    const Task *task = argument;
    const Call *call = task->call;
    const int whole = call->group == 1 ? call->count - call->count % team.size : 0;
    for (int i; (i = take_item(team)) < whole;)
        acquire_group(task, i, &call->separator->groups[team.rank], team.rank, ALONE);
    if (team.rank) {
        help_leader(team);
        return;
    }
    for (int i = whole; i < call->count / call->group; i++) acquire_group(task, i, task->shared, 0, team);
    lead_pass(team, NULL, NULL);
}

/* Returns 0, or 1 when out of memory. */
int acquire_run(const Call *call) {
    Separator *separator = call->separator;
    const Beams *b = &separator->separation->beams;
    const double scale = 1 / fmax(largest_of(call->correction, 2 * b->entries), 1e-37);
    to_planar(call->correction, b->entries, separator->correction);
    add_scaled(NULL, scale, separator->correction, b->width, separator->correction);

    Arena arena = {0};
    Group larger = {0};
    Task task = {call, call->group > 1 ? &larger : separator->groups, .unit = 1 / scale};
    if (call->group > 1) group_allocate(&larger, separator->separation, call->group, separator->pool->size, &arena);
    TAKE(&arena, task.nulls, (size_t)separator->pool->size * call->null_count * 2 * b->width);
    if (!arena.failed) pool_run(separator->pool, acquire_job, &task, call->count);
    arena_free(&arena);
    return arena.failed;
}

/* The `count` tags of one corrected frame of about unit power, with scratch memory for them. */
typedef struct {
    Frame frame;
    Nulls nulls;
    Tag *tags;
    Round round;
    Arena arena;
} FrameTags;

typedef void Pass(const Call *call, FrameTags *c);

static void read_tags(const Call *call, FrameTags *c) {
    Separator *separator = call->separator;
    const Beams *b = &separator->separation->beams;
    float *room;
    TAKE(&c->arena, c->tags, call->count);
    TAKE(&c->arena, room, (size_t)call->null_count * 2 * b->width);
    round_allocate(&c->round, b, call->count, &c->arena);
    for (int i = 0; i < call->count && !c->arena.failed; i++) tag_allocate(&c->tags[i], b, &c->arena);
    if (c->arena.failed) return;
    for (int e = 0; e < b->width; e++) {
        separator->correction[e] = e < b->entries;
        separator->correction[b->width + e] = 0;
    }
    c->frame = (Frame){call->frames, separator->correction, .scale = 1, .unit = 1, .team = ALONE};
    for (size_t n = 0; n < (size_t)b->symbols; n++) {
        const float *symbol = call->frames + n * 2 * b->entries;
        inner(symbol, symbol, 2 * b->entries, &c->frame.energy);
    }
    for (size_t i = 0; i < (size_t)call->count; i++) {
        c->tags[i].numbers = *row_of(call, i).numbers;
        memcpy(c->tags[i].signs, row_of(call, i).signs, b->symbols * sizeof(float));
    }
    c->nulls = nulls_from(call->nulls, call->null_count, b->entries, room);
}

/* Returns 0, or 1 when out of memory. */
static int run_pass(const Call *call, Pass *pass) {
    FrameTags c = {0};
    const uint64_t mode = flush_denormals();
    read_tags(call, &c);
    if (!c.arena.failed) pass(call, &c);
    restore_float_mode(mode);
    arena_free(&c.arena);
    return c.arena.failed;
}

static void fit_channels(const Call *call, FrameTags *c) {
    const Separation *s = call->separator->separation;
    least_squares(&s->beams, &s->symbol_fit, &c->frame, c->tags, call->count, &c->round);
    for (int i = 0; i < call->count; i++) write_tag(&s->beams, &c->tags[i], 1, row_of(call, i));
}

static void refit_pass(const Call *call, FrameTags *c) {
    const Separation *s = call->separator->separation;
    least_squares(&s->beams, &s->symbol_fit, &c->frame, c->tags, call->count, &c->round);
    rematch(&call->separator->scratches->fitter, &s->symbol_fit, &c->frame, c->nulls, c->tags, call->count, &c->round);
    fit_channels(call, c);
}

static void cancel_pass(const Call *call, FrameTags *c) {
    fit_channels(call, c);
    subtract_tags(&call->separator->separation->beams, &c->frame, c->tags, call->count, &c->round, call->samples);
}

/* `samples` has room for (count (2 + rank), symbols). Rows beyond the beams that there are stay as they were. */
static void nearby_pass(const Call *call, FrameTags *c) {
    const Beams *b = &call->separator->separation->beams;
    const size_t floats = 2 * b->width;
    float *basis, *matched = c->tags->matched;
    if (!TAKE(&c->arena, basis, call->count * (2 + b->rank) * floats)) return;
    int beams = 0;
    for (int i = 0; i < call->count; i++) {
        shape_wave(b, c->tags[i].numbers.path, c->round.main.waves);
        beams = extend_basis(&call->separator->scratches->fitter, c->nulls, c->round.main.waves, basis, beams);
    }
    for (size_t beam = 0; beam < (size_t)beams; beam++) {
        match_frame(b, &c->frame, basis + beam * floats, 1, c->round.spare, matched);
        to_interleaved(matched, b->symbols, call->samples + beam * 2 * b->symbols);
    }
}

int refit_run(const Call *call) { return run_pass(call, refit_pass); }
int cancel_run(const Call *call) { return run_pass(call, cancel_pass); }
int nearby_run(const Call *call) { return run_pass(call, nearby_pass); }

INLINE void normalise(float *vector, int width) {
    add_scaled(NULL, 1 / sqrt(fmax(norm_squared(vector, width), 1e-30)), vector, width, vector);
}

/* `frames` are static responses (count, entries). Writes each, and its slope over the pilots, as an orthonormal pair.
 */
int nulls_run(const Call *call) {
    const Beams *b = &call->separator->separation->beams;
    const size_t floats = 2 * b->entries;
    float *response = call->separator->scratches->fitter.spare, *slope = response + 2 * b->width;
    for (size_t i = 0; i < (size_t)call->count; i++) {
        const float *given = call->frames + i * floats;
        to_planar(given, b->entries, response);
        add_scaled(NULL, 1 / fmax(largest_of(given, floats), 1e-37), response, b->width, response);
        normalise(response, b->width);
        for (int e = 0; e < b->width; e++) {
            slope[e] = b->by_delay[e] * response[b->width + e];
            slope[b->width + e] = -b->by_delay[e] * response[e];
        }
        remove_nulls((Nulls){response, 1}, b->width, slope);
        normalise(slope, b->width);
        to_interleaved(response, b->entries, call->samples + 2 * i * floats);
        to_interleaved(slope, b->entries, call->samples + (2 * i + 1) * floats);
    }
    return 0;
}

/* `frames` is one corrected frame, and `taken` (null_count, symbols) the waveforms that it lacks. Writes the signs and
 * the evidence of the first row. Returns 0, or 1 when out of memory. */
int signs_run(const Call *call) {
    const Separation *s = call->separator->separation;
    const uint64_t mode = flush_denormals();
    const Row row = row_of(call, 0);
    Arena arena = {0};
    SignSearch search = {.taken_count = call->null_count, .taken = call->taken, .known_loading = s->known_loading};
    sign_search_allocate(&search, &s->beams, &arena);
    if (!arena.failed) row.summary->log_evidence = signs_in_colour(&search, &s->beams, call->frames, row.signs);
    restore_float_mode(mode);
    arena_free(&arena);
    return arena.failed;
}

int separate_struct_size(void) { return sizeof(Separation) + sizeof(Call) + sizeof(TagNumbers) + sizeof(Summary); }
