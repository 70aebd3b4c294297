/* The bit detector for one candidate site. */
#pragma once

#include "layers.h"

#define TEMPORAL_BLOCKS 2
#define TEMPORAL_TAPS 5
#define TRANSITION_FEATURES 6

typedef struct {
    Dense transition[2], convolution[TEMPORAL_BLOCKS], pointwise[TEMPORAL_BLOCKS], candidate[2];
    Norm transition_norm, temporal_norm[TEMPORAL_BLOCKS], candidate_norm;
    Dense by_candidate;         /* the head's first layer: its part for the candidate embedding... */
    const float *geometry_term; /* ...its whole geometry term, a row for each valid site... */
    Dense head[3];              /* ...and in head[0] its part for the transitions */
    float magnitude_floor;
} Detector;

static size_t detector_scratch_floats(const Detector *d, int symbols) {
    int widths = 2 * PAD + d->transition[0].outputs + 2 * d->transition[1].outputs + d->head[0].outputs + d->head[1].outputs;
    return (size_t)(symbols + TEMPORAL_TAPS) * widths;
}

static void transition_features(const Detector *d, const float *r, int transitions, float *out) {
    float earlier = sqrtf(r[0] * r[0] + r[1] * r[1]), log_earlier = logf(1 + earlier);
    for (int n = 0; n < transitions; n++, r += 2, out += TRANSITION_FEATURES) {
        float later = sqrtf(r[2] * r[2] + r[3] * r[3]), product = later * earlier;
        float inverse = 1 / (product > d->magnitude_floor ? product : d->magnitude_floor);
        out[0] = (r[2] * r[0] + r[3] * r[1]) * inverse;
        out[1] = (r[3] * r[0] - r[2] * r[1]) * inverse;
        out[2] = out[5] = logf(1 + product);
        out[4] = log_earlier;
        out[3] = log_earlier = logf(1 + later);
        earlier = later;
    }
}

/* `projections` is (symbols, 2), and `logits` (symbols - 1). */
static void detect(const Detector *d, const float *projections, int symbols, int valid_index, const float *features,
                   float *logits, float *scratch) {
    const int count = symbols - 1, width = d->transition[1].outputs, margin = TEMPORAL_TAPS / 2 * width;
    float *state = scratch + margin, *narrow = state + count * width + margin, *hidden = narrow + count * PAD;

    float embedding[d->candidate[1].outputs], bias[d->head[0].outputs];
    mlp(d->candidate, 2, features, hidden, embedding, 1);
    layer_norm(&d->candidate_norm, embedding, 1, d->candidate[1].outputs);
    memcpy(bias, d->geometry_term + (size_t)valid_index * d->head[0].outputs, sizeof bias);
    dense(&d->by_candidate, embedding, 0, bias, 1, ADD);

    memset(scratch, 0, margin * sizeof *scratch);
    memset(state + count * width, 0, margin * sizeof *scratch);
    transition_features(d, projections, count, narrow);
    mlp(d->transition, 2, narrow, hidden, state, count);
    layer_norm(&d->transition_norm, state, count, width);
    for (int b = 0; b < TEMPORAL_BLOCKS; b++) {
        dense(&d->convolution[b], state - margin, width, hidden, count, GELU);
        dense(&d->pointwise[b], hidden, width, state, count, ADD);
        layer_norm(&d->temporal_norm[b], state, count, width);
    }
    Dense head[] = {d->head[0], d->head[1], d->head[2]};
    head[0].bias = bias;
    mlp(head, 3, state, hidden, narrow, count);
    for (int n = 0; n < count; n++) logits[n] = narrow[n * PAD];
}
