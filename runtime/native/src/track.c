/* Following a tag from frame to frame. runtime/estimators/follow.py is the reference, and says what the fields mean. */
#include "suppress.h"
#include "symbols.h"

typedef struct {
    Tuning tuning;
    Suppression suppression;
    const float *indices; /* (2, entries, 2): each entry's antenna and pilot about the middle, twice over */
    int symbols, entries, suppressed;
} Tracking;

typedef struct {
    const Tracking *tracking;
    Arena arena;
    Locking locking;
    float *suppressed, *response, *fresh, *spare;
} Tracker;

typedef struct {
    double amplitude, offset, memory, variance, lag[2], patience;
} State;

/* Outputs have a row a frame. `followed` becomes the number of frames before the first in which the tag was lost. */
typedef struct {
    Tracker *tracker;
    const float *const *frames;
    int count, *followed;
    State *state;
    float *channel, *filter;
    const float *template;
    float *bit_logits, *measures; /* (frames, (amplitude, variance, shift over antennas, shift over pilots)) */
} Call;

void track_destroy(Tracker *tracker) {
    arena_free(&tracker->arena);
    free(tracker);
}

/* `tracking` must outlive the tracker. It works on the caller's thread alone. Returns NULL when out of memory. */
Tracker *track_create(const Tracking *tracking, void *pool) {
    Tracker *tracker = calloc(1, sizeof *tracker);
    if (!tracker) return NULL;
    const size_t floats = 2 * tracking->entries;
    tracker->tracking = tracking;
    if (tracking->suppressed) locking_allocate(&tracker->locking, &tracking->suppression, &tracker->arena);
    TAKE(&tracker->arena, tracker->suppressed, tracking->suppressed * tracking->symbols * floats);
    TAKE(&tracker->arena, tracker->response, floats);
    TAKE(&tracker->arena, tracker->fresh, floats);
    TAKE(&tracker->arena, tracker->spare, floats);
    if (!tracker->arena.failed) return tracker;
    track_destroy(tracker);
    return NULL;
}

/* The phase step from antenna to antenna and from pilot to pilot by which `later` leads `earlier`. `weights` becomes the
 * information about each, if the noise in `later` is 1. */
static void shifts(const Tracking *t, const float *earlier, const float *later, float *spare, double shift[2], double weights[2]) {
    const int floats = 2 * t->entries;
    double energy = 0;
    const double complex common = inner(later, earlier, floats, &energy);
    for (int axis = 0; axis < 2; axis++) {
        const float *index = t->indices + axis * floats;
        for (int i = 0; i < floats; i++) spare[i] = earlier[i] * index[i];
        double square = 0;
        const double complex sloped = inner(later, spare, floats, &square);
        const double middle = creal(inner(earlier, spare, floats, NULL)) / energy, spread = fmax(square - middle * middle * energy, 1e-30);
        shift[axis] = cimag(times(conj(sloped), common)) / fmax(square_of(common), 1e-30) * energy / spread;
        weights[axis] = 2 * spread;
    }
}

static int follow(const Call *call, const float *frame, float *logits, float *measures) {
    Tracker *w = call->tracker;
    const Tracking *t = w->tracking;
    State *state = call->state;
    const int count = t->symbols, floats = 2 * t->entries;
    float mismatch, signs[count];
    if (t->suppressed && !suppress_frame(&t->suppression, &w->locking, frame, w->suppressed, w->response, &mismatch)) return 0;
    if (t->suppressed) frame = w->suppressed;

    double complex matched[count];
    double energy = 0, seen = 0;
    const double unit = 1 / sqrt(energy_of(call->filter, floats));
    for (int n = 0; n < count; n++) seen += square_of(matched[n] = unit * inner(call->filter, frame + (size_t)n * floats, floats, &energy));
    if (!(energy > 1e-25 && energy < 1e30)) return 0;
    const double noise_rms = sqrt(fmax(energy - seen, t->tuning.least_noise * energy) / ((count - t->suppressed) * (t->entries - 1.0)));
    for (int n = 0; n < count; n++) matched[n] *= 1 / noise_rms;
    const Symbols fit = fit_phase(&t->tuning, matched, count, state->offset, state->offset != 0, t->suppressed, signs);
    const double usual = stabilised(state->amplitude);
    if (fit.log_evidence < log(t->tuning.detection_factor) || fabs(stabilised(fit.amplitude) - usual) > 4.5 / sqrt(2 * count) + 0.3 * usual) return 0;
    if (is_odd(&t->tuning, &fit, matched, signs, count, t->suppressed)) return 0;

    float weights[count];
    double norm = 0;
    for (int n = 0; n < count; n++) norm += (signs[n] - fit.lost_mean) * (signs[n] - fit.lost_mean);
    for (int n = 0; n < count; n++) weights[n] = (signs[n] - fit.lost_mean) / (norm * fit.amplitude * noise_rms);
    aligned_sum(frame, floats, floats, weights, count, fit.phase, fit.offset, w->fresh, w->spare);
    const float side = creal(inner(call->channel, w->fresh, floats, NULL)) < 0 ? -1 : 1; /* the signs are known only up to one */
    const double variance = 1 / (norm * fit.amplitude * fit.amplitude);
    double shift[2], information[2], surprise = 0, lag = 0;
    shifts(t, call->filter, w->fresh, w->spare, shift, information);
    for (int axis = 0; axis < 2; axis++) {
        const double score = shift[axis] * sqrt(information[axis] * unit * unit / (variance + state->variance));
        surprise += score * score;
        shift[axis] = state->lag[axis] + (score - state->lag[axis]) / 8;
        lag += shift[axis] * shift[axis];
    }
    const double longest = clamp(20 * variance * t->entries, 1, 128);
    if (surprise > 40 && longest > 2) return 0;

    state->lag[0] = shift[0], state->lag[1] = shift[1];
    state->memory = lag > 1.6 ? fmax(state->memory / 2, 1) : fmin(state->memory + 1, longest);
    const float rate = 1 / state->memory, filter_rate = 1 / (state->patience * fmin(state->memory + 4, longest));
    for (int i = 0; i < floats; i++) {
        call->channel[i] += rate * (side * w->fresh[i] - call->channel[i]);
        call->filter[i] += filter_rate * (side * w->fresh[i] - call->filter[i]);
    }
    state->variance = (1 - rate) * (1 - rate) * state->variance + rate * rate * variance;
    state->amplitude += (fit.amplitude - state->amplitude) / 8;
    state->offset += (fit.offset - state->offset) / 8;

    shifts(t, call->template, call->channel, w->spare, shift, information);
    measures[0] = fit.amplitude, measures[1] = state->variance, measures[2] = shift[0], measures[3] = shift[1];
    for (int n = 1; n < count; n++) logits[n - 1] = bit_logit(signs[n] * signs[n - 1]);
    return 1;
}

void track_run(const Call *call) {
    const uint64_t mode = flush_denormals();
    const size_t bits = call->tracker->tracking->symbols - 1;
    int i = 0;
    while (i < call->count && follow(call, call->frames[i], call->bit_logits + i * bits, call->measures + 4 * (size_t)i)) i++;
    *call->followed = i;
    restore_float_mode(mode);
}

int track_struct_size(void) { return sizeof(Tracking) + sizeof(Call) + sizeof(State); }
