/* Following a tag from frame to frame. runtime/estimators/separate/follow.py is the reference, and says what the fields
 * mean. */
#include "pool.h"
#include "suppress.h"
#include "symbols.h"

typedef struct {
    Tuning tuning;
    Suppression suppression;
    SymbolFit symbol_fit;
    int entries;
} Tracking;

/* One thread's scratch memory. */
typedef struct {
    Locking locking;
    float *aligned, *suppressed, *response, *fresh, *spare;
} Follower;

typedef struct {
    const Tracking *tracking;
    Pool *pool;
    Arena arena;
    Follower *followers;
} Tracker;

typedef struct {
    double amplitude, cfo, memory, variance, lag[2], slowness;
} State;

/* Outputs have a row a frame. `followed` becomes the number of frames before the first in which the tag was lost. */
typedef struct {
    Tracker *tracker;
    const void *const *frames;
    int count, *followed;
    State *state;
    float *channel, *filter;
    const float *template, *slopes; /* slopes are (2, entries, 2), with each value twice over */
    float *agreement, *points, *measures, *mismatches;
} Call;

void track_destroy(Tracker *tracker) {
    arena_free(&tracker->arena);
    free(tracker);
}

/* `tracking` and `pool` must outlive the tracker. Returns NULL when out of memory. */
Tracker *track_create(const Tracking *tracking, Pool *pool) {
    Tracker *tracker = calloc(1, sizeof *tracker);
    if (!tracker) return NULL;
    const size_t floats = 2 * tracking->entries, suppressed = tracking->symbol_fit.mean_removed;
    Arena *arena = &tracker->arena;
    *tracker = (Tracker){tracking, pool};
    TAKE(arena, tracker->followers, pool->size);
    for (Follower *w = tracker->followers; !arena->failed && w < tracker->followers + pool->size; w++) {
        if (suppressed) locking_allocate(&w->locking, &tracking->suppression, arena);
        TAKE(arena, w->aligned, tracking->symbol_fit.count * floats);
        TAKE(arena, w->suppressed, suppressed * tracking->symbol_fit.count * floats);
        TAKE(arena, w->response, floats);
        TAKE(arena, w->fresh, floats);
        TAKE(arena, w->spare, floats);
    }
    if (!arena->failed) return tracker;
    track_destroy(tracker);
    return NULL;
}

/* How far `later` leads `earlier` along each slope. `weights` becomes the information about each, at unit noise. */
static void shifts(const Call *call, const float *earlier, const float *later, float *spare, double shift[2],
                   double weights[2]) {
    const int floats = 2 * call->tracker->tracking->entries;
    double energy = 0;
    const double complex common = inner(later, earlier, floats, &energy);
    for (int axis = 0; axis < 2; axis++) {
        for (int i = 0; i < floats; i++) spare[i] = earlier[i] * call->slopes[axis * floats + i];
        double square = 0;
        const double complex sloped = inner(later, spare, floats, &square);
        const double middle = creal(inner(earlier, spare, floats, NULL)) / energy;
        const double spread = fmax(square - middle * middle * energy, 1e-30);
        shift[axis] = cimag(times(conj(sloped), common)) / fmax(square_of(common), 1e-30) * energy / spread;
        weights[axis] = 2 * spread;
    }
}

/* The frame through the track's filter, with unit noise. Returns that noise's RMS, or 0 for a frame out of range. */
static double match_filter(const Call *call, const float *frame, float *matched) {
    const Tracking *t = call->tracker->tracking;
    const int count = t->symbol_fit.count, width = padded(count), floats = 2 * t->entries;
    const double unit = 1 / sqrt(energy_of(call->filter, floats));
    double energy = 0;
    memset(matched, 0, 2 * width * sizeof *matched);
    for (int n = 0; n < count; n++) {
        const double complex sum = unit * inner(call->filter, frame + (size_t)n * floats, floats, &energy);
        matched[n] = creal(sum);
        matched[width + n] = cimag(sum);
    }
    if (!(energy > 1e-25 && energy < 1e30)) return 0;
    const double left = fmax(energy - norm_squared(matched, width), t->tuning.least_noise * energy);
    const double noise_rms = sqrt(left / ((count - t->symbol_fit.mean_removed) * (t->entries - 1.0)));
    add_scaled(NULL, 1 / noise_rms, matched, width, matched);
    return noise_rms;
}

/* Averages w->fresh, whose noise is `variance`, into the track. Returns 0, and does not, if it has jumped. */
static int update(const Call *call, Follower *w, const Symbols *fit, double variance) {
    const Tracking *t = call->tracker->tracking;
    const Tuning *p = &t->tuning;
    const int floats = 2 * t->entries;
    State *state = call->state;
    double shift[2], information[2], trend[2], surprise = 0, lag = 0;
    shifts(call, call->filter, w->fresh, w->spare, shift, information);
    const double noise = energy_of(call->filter, floats) * (variance + state->variance);
    for (int axis = 0; axis < 2; axis++) {
        const double score = shift[axis] * sqrt(information[axis] / noise);
        trend[axis] = state->lag[axis] + (score - state->lag[axis]) / p->track_inertia;
        surprise += score * score;
        lag += trend[axis] * trend[axis];
    }
    const double longest = clamp(p->track_snr * variance * t->entries, 1, p->track_frames);
    if (surprise > p->track_surprise && longest > 2) return 0;

    memcpy(state->lag, trend, sizeof trend);
    state->memory = lag > p->track_lag ? fmax(state->memory / 2, 1) : fmin(state->memory + 1, longest);
    const float side = creal(inner(call->channel, w->fresh, floats, NULL)) < 0 ? -1 : 1;
    const float rate = 1 / state->memory, filter_rate = 1 / (state->slowness * fmin(state->memory + 4, longest));
    for (int i = 0; i < floats; i++) {
        call->channel[i] += rate * (side * w->fresh[i] - call->channel[i]);
        call->filter[i] += filter_rate * (side * w->fresh[i] - call->filter[i]);
    }
    state->variance = (1 - rate) * (1 - rate) * state->variance + rate * rate * variance;
    state->amplitude += (fit->amplitude - state->amplitude) / p->track_inertia;
    state->cfo += (fit->cfo - state->cfo) / p->track_inertia;
    return 1;
}

/* Returns whether the tag was followed through this frame. */
static int follow(const Call *call, const float *frame, size_t row, Follower *w) {
    const Tracking *t = call->tracker->tracking;
    const int count = t->symbol_fit.count, width = padded(count);
    float matched[2 * width], signs[width], waveform[2 * width];
    const double noise_rms = match_filter(call, frame, matched);
    if (!noise_rms) return 0;
    const Symbols fit = fit_from_cfo(&t->tuning, &t->symbol_fit, matched, call->state->cfo, 0, signs);
    const double usual = stabilised(call->state->amplitude);
    const double allowed = t->tuning.deviations / sqrt(2 * count) + t->tuning.amplitude_share * usual;
    if (fit.log_evidence < log(t->tuning.detection_factor) || fabs(stabilised(fit.amplitude) - usual) > allowed)
        return 0;
    if (constellation_of(&t->tuning, &fit, matched, signs, count) != TWO_POINTS) return 0;

    write_waveform(&fit, signs, count, waveform);
    const double weight = norm_squared(waveform, width);
    add_scaled(NULL, 1 / (weight * fit.amplitude * noise_rms), waveform, width, waveform);
    weighted_sum(frame, 2 * t->entries, waveform, waveform + width, count, w->fresh);
    if (!update(call, w, &fit, 1 / (weight * fit.amplitude * fit.amplitude))) return 0;

    double shift[2], information[2];
    shifts(call, call->template, call->channel, w->spare, shift, information);
    const float measures[] = {fit.amplitude, call->state->variance, shift[0], shift[1]};
    memcpy(call->measures + 4 * row, measures, sizeof measures);
    turn_back(matched, count, fit.phase, fit.cfo, waveform);
    for (int n = 0; n < count; n++) waveform[n] += fit.amplitude * fit.lost_mean;
    to_interleaved(waveform, count, call->points + 2 * row * count);
    for (int n = 1; n < count; n++) call->agreement[row * (count - 1) + n - 1] = signs[n] * signs[n - 1];
    return 1;
}

typedef struct {
    const Call *call;
    atomic_int followed, lost;
} Task;

/* Threads suppress their frames side by side, and take turns to follow the tag through them in order. */
static void track_job(void *argument, Team team) {
    Task *task = argument;
    const Call *call = task->call;
    const Tracking *t = call->tracker->tracking;
    const int suppressed = t->symbol_fit.mean_removed;
    Follower *w = &call->tracker->followers[team.rank];
    if (team.rank && !suppressed) return;
    for (int row; !task->lost && (row = take_item(team)) < call->count;) {
        const void *frame = call->frames[row];
        if ((uintptr_t)frame % sizeof(float))
            frame = memcpy(w->aligned, frame, (size_t)t->symbol_fit.count * 2 * t->entries * sizeof(float));
        char own_gains[t->entries];
        const Suppressed out = {w->suppressed, w->response, own_gains, call->mismatches + row};
        const int usable = !suppressed || suppress_frame(&t->suppression, &w->locking, frame, out) == SUPPRESSED;
        for (unsigned spins = 0; task->followed < row && !task->lost; spins++) spin(spins);
        if (!task->lost && usable && follow(call, suppressed ? w->suppressed : frame, row, w))
            task->followed++;
        else
            task->lost = 1;
    }
}

void track_run(const Call *call) {
    Task task = {call};
    pool_run(call->tracker->pool, track_job, &task, call->count);
    *call->followed = task.followed;
}

int track_struct_size(void) { return sizeof(Tracking) + sizeof(Call) + sizeof(State); }
