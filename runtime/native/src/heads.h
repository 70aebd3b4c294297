/* From the trunk's features to the posterior, the position and the bit logits. */
#pragma once

#include "detector.h"
#include "geometry.h"
#include "trunk.h"

typedef struct {
    Dense context[3], capacity[3], score[2], refinement[2];
    Norm context_norm;
    Detector detector;
    Geometry geometry;
    const double *sines, *delays; /* of the valid sites */
    double sine_reach, delay_reach, sine_limit, delay_limits[2];
    int candidates;
} Heads;

typedef struct {
    float *features; /* (halo sites, channels), with the global context */
    float *scores;   /* (valid sites) */
    double *refined; /* (valid sites, 2) */
    float *logits;   /* (candidates, symbols) */
} HeadState;

static void heads_allocate(HeadState *s, const Heads *h, const Trunk *t, const FrontEnd *f, Arena *arena) {
    TAKE(arena, s->features, (size_t)t->halo_count * t->channels);
    TAKE(arena, s->scores, f->valid_count);
    TAKE(arena, s->refined, f->valid_count * 2);
    TAKE(arena, s->logits, h->candidates * f->projector.symbols);
}

static size_t heads_scratch_floats(const Heads *h, const Trunk *t, int symbols) {
    return SITE_CHUNK * (2 * t->channels + PAD) + padded(2 * symbols) + detector_scratch_floats(&h->detector, symbols);
}

static void global_context(const Heads *h, const float *features, int sites, int channels, float *out, float *scratch) {
    float mean[channels], context[channels];
    memset(mean, 0, sizeof mean);
    for (const float *site = features; site < features + (size_t)sites * channels; site += channels)
        for (int c = 0; c < channels; c += LANES) store(mean + c, load(mean + c) + load(site + c));
    for (int c = 0; c < channels; c += LANES) store(mean + c, load(mean + c) / (float)sites);
    mlp(h->context, 3, mean, scratch, context, 1);
    layer_norm(&h->context_norm, context, 1, channels);
    mlp(h->capacity, 3, context, scratch, out, 1);
    for (int c = 0; c < channels; c++) out[c] += context[c];
}

INLINE float quick_tanh(float x) { return 1 - 2 / (1 + expf(2 * (float)clamp(x, -15, 15))); }

static void refine(const Heads *h, int site, const float offsets[2], double position[2]) {
    double delay = clamp(h->delays[site] + h->delay_reach * quick_tanh(offsets[0]), h->delay_limits[0], h->delay_limits[1]);
    double sine = clamp(h->sines[site] + h->sine_reach * quick_tanh(offsets[1]), -h->sine_limit, h->sine_limit);
    double cosine = sqrt(1 - sine * sine);
    double range = range_on_ray(&h->geometry, sine, cosine, delay * h->geometry.unambiguous_path);
    to_scene(&h->geometry, range * sine, range * cosine, position);
}

/* Adds the global context to the first `wanted` halo sites, then scores the valid ones, and with `refines` refines them. */
static void score_sites(const Heads *h, HeadState *s, const float *selected, int channels, int valid, int wanted,
                        int refines, float *scratch, Team team) {
    float context[channels];
    global_context(h, selected, valid, channels, context, scratch);
    for (int first = share_start(team, wanted), end = share_end(team, wanted); first < end; first += SITE_CHUNK) {
        const int count = lesser(SITE_CHUNK, end - first), scored = lesser(count, valid - first);
        for (size_t site = first; site < (size_t)first + count; site++)
            for (int c = 0; c < channels; c += LANES)
                store(s->features + site * channels + c, load(selected + site * channels + c) + load(context + c));
        if (scored <= 0) continue;
        const float *features = s->features + (size_t)first * channels;
        mlp(h->score, 2, features, scratch + SITE_CHUNK * PAD, scratch, scored);
        for (int i = 0; i < scored; i++) s->scores[first + i] = scratch[i * PAD];
        if (!refines) continue;
        mlp(h->refinement, 2, features, scratch + SITE_CHUNK * PAD, scratch, scored);
        for (int i = 0; i < scored; i++) refine(h, first + i, scratch + i * PAD, s->refined + 2 * (first + i));
    }
    barrier(team);
}

static void locate(const HeadState *s, int valid, float *posterior, float *position) {
    int best = 0;
    top_indices(s->scores, valid, 1, &best);
    double total = 0, x = 0, y = 0;
    for (int v = 0; v < valid; v++) total += posterior[v] = expf((float)clamp(s->scores[v] - s->scores[best], -80, 0));
    for (int v = 0; position && v < valid; v++) x += posterior[v] * s->refined[2 * v], y += posterior[v] * s->refined[2 * v + 1];
    for (int v = 0; v < valid; v++) posterior[v] *= (float)(1 / total);
    if (position) position[0] = x / total, position[1] = y / total;
}

static void detect_bits(const Heads *h, HeadState *s, const FrontEnd *f, const Evidence *e, int channels, float *logits,
                        float *scratch, Team team) {
    const int symbols = f->projector.symbols;
    int best[h->candidates];
    top_indices(s->scores, f->valid_count, h->candidates, best);
    FOR_SHARED(k, team, h->candidates) {
        site_projections(f, e, best[k], scratch);
        detect(&h->detector, scratch, symbols, best[k], s->features + (size_t)best[k] * channels,
               s->logits + k * symbols, scratch + padded(2 * symbols));
    }
    barrier(team);
    if (team.rank) return;
    float total = 0;
    memset(logits, 0, (symbols - 1) * sizeof *logits);
    for (int k = 0; k < h->candidates; k++) {
        float weight = expf(s->scores[best[k]] - s->scores[best[0]]);
        total += weight;
        for (int n = 0; n < symbols - 1; n++) logits[n] += weight * s->logits[k * symbols + n];
    }
    for (int n = 0; n < symbols - 1; n++) logits[n] /= total;
}
