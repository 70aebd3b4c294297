/* One round for a frame's tags: channels from the signs, then signs from the channels. `ReferenceKernels.refit` in
 * runtime/estimators/separate/acquire.py is the reference. */
#pragma once

#include "frame.h"
#include "paths.h"
#include "symbols.h"

/* As `Tag` in runtime/estimators/separate/tags.py. Its numbers cross to Python as one row. */
typedef struct {
    Symbols symbols;
    double noise_rms, scale, constellation, path[MOST_UNKNOWNS];
} TagNumbers;

typedef struct {
    TagNumbers numbers;
    float *signs, *matched, *channel;
} Tag;

/* Scratch memory for up to some number of tags. */
typedef struct {
    float *waveforms, *weights, *models; /* a planar vector for each tag */
    double *inverse, *noise_kept;
    float *channel, *spare;
    Paths main;
} Round;

static void tag_allocate(Tag *tag, const Beams *b, Arena *arena) {
    TAKE(arena, tag->signs, padded(b->symbols));
    TAKE(arena, tag->matched, 2 * padded(b->symbols));
    TAKE(arena, tag->channel, 2 * b->width);
}

static void round_allocate(Round *r, const Beams *b, size_t tags, Arena *arena) {
    TAKE(arena, r->waveforms, tags * 2 * padded(b->symbols));
    TAKE(arena, r->weights, tags * 2 * padded(b->symbols));
    TAKE(arena, r->models, tags * 2 * b->width);
    TAKE(arena, r->inverse, 4 * tags * tags);
    TAKE(arena, r->noise_kept, tags);
    TAKE(arena, r->channel, 2 * b->width);
    TAKE(arena, r->spare, (size_t)panel_count(b) * 2 * b->width);
    paths_allocate(&r->main, b, 1, arena);
}

INLINE double noise_power(const Tuning *t, double left, double energy, double freedom) {
    return fmax(fmax(left, t->least_noise * energy), 1e-30) / fmax(freedom, 1);
}

/* Sets each tag's channel from all their waveforms. Leaves those, and the conjugates of the weights, in `r`. */
static void least_squares(const Beams *b, const SymbolFit *s, const Frame *frame, Tag *tags, int count, Round *r) {
    const int width = padded(b->symbols);
    const size_t row = 2 * width;
    double explained = 0;
    for (int i = 0; i < count; i++)
        write_waveform(&tags[i].numbers.symbols, tags[i].signs, b->symbols, r->waveforms + i * row);
    for (int i = 0; i < count; i++) {
        for (int j = 0; j < count; j++) {
            const double complex overlap = dot(r->waveforms + i * row, r->waveforms + j * row, width);
            set_hermitian(r->inverse, count, i, j, overlap + b->tuning.waveform_ridge * (i == j));
        }
    }
    invert(r->inverse, 2 * count);
    for (int i = 0; i < count; i++) {
        float *weights = r->weights + i * row;
        for (int j = 0; j < count; j++) {
            const double complex factor = conj(hermitian_at(r->inverse, count, i, j));
            add_scaled(j ? weights : NULL, factor, r->waveforms + j * row, width, weights);
        }
        sum_frame(b, frame, weights, r->spare, tags[i].channel);
        for (int j = 0; j <= i; j++) {
            const double complex overlap = dot(r->waveforms + i * row, r->waveforms + j * row, width);
            const double complex weight = j < i ? 2 * overlap : overlap + 2 * b->tuning.waveform_ridge;
            explained += creal(times(weight, dot(tags[i].channel, tags[j].channel, b->width)));
        }
    }
    const double freedom = (double)b->entries * (b->symbols - count - s->mean_removed);
    const double noise_rms = sqrt(noise_power(&b->tuning, frame->energy - explained, frame->energy, freedom));
    for (int i = 0; i < count; i++) {
        tags[i].numbers.noise_rms = noise_rms;
        tags[i].numbers.scale = noise_rms * sqrt(creal(hermitian_at(r->inverse, count, i, i)));
        add_scaled(NULL, 1 / tags[i].numbers.scale, tags[i].channel, b->width, tags[i].channel);
    }
}

/* Writes the frame less the tags that `least_squares` has just fitted to it, as the frame is laid out. */
static void subtract_tags(const Beams *b, const Frame *frame, const Tag *tags, int count, Round *r, float *residual) {
    const size_t width = padded(b->symbols), floats = 2 * b->entries;
    for (size_t i = 0; i < (size_t)count; i++) to_interleaved(tags[i].channel, b->entries, r->models + i * floats);
    for (size_t n = 0; n < (size_t)b->symbols; n++) {
        float *left = residual + n * floats;
        for (size_t i = 0; i < (size_t)count; i++) {
            const float *waveform = r->waveforms + 2 * i * width + n;
            const double complex factor = -tags[i].numbers.scale * CMPLX(waveform[0], waveform[width]);
            add_multiple(i ? left : frame->samples + n * floats, factor, r->models + i * floats, floats, left);
        }
    }
}

/* Appends to the `count` orthonormal vectors of `basis` what a path's response, and its change with delay and with
 * direction, add to them. Returns how many there then are. */
static int extend_basis(Fitter *f, Nulls nulls, const Wave *wave, float *basis, int count) {
    const Beams *b = f->beams;
    const size_t floats = 2 * b->width;
    float *beam = f->spare;
    for (int vector = 0; vector < 2 + b->rank; vector++) {
        write_vector(b, wave, vector, f->slotted, beam);
        remove_nulls(nulls, b->width, beam);
        const double whole = norm_squared(beam, b->width);
        remove_nulls((Nulls){basis, count}, b->width, beam);
        const double added = norm_squared(beam, b->width);
        if (added > b->tuning.new_beam * whole)
            add_scaled(NULL, 1 / sqrt(added), beam, b->width, basis + count++ * floats);
    }
    return count;
}

/* Leaves one step of a tag's main path in r->main, with what it leaves of the channel. */
static void fit_main_path(Fitter *f, Nulls nulls, const Tag *tag, Round *r) {
    const int width = f->beams->width;
    memcpy(r->channel, tag->channel, 2 * width * sizeof *r->channel);
    remove_nulls(nulls, width, r->channel);
    start_path(&r->main, tag->numbers.path);
    if (isnan(tag->numbers.path[0])) strongest_beam(f, r->channel, r->main.values[0]);
    refine_paths(f, r->channel, nulls, 1, 0, &r->main);
}

/* The tags' channels must be those of `least_squares`, and are left as they are. */
static void rematch(Fitter *f, const SymbolFit *s, const Frame *frame, Nulls nulls, Tag *tags, int count, Round *r) {
    const Beams *b = f->beams;
    const int width = padded(b->symbols);
    const size_t row = 2 * width, floats = 2 * b->width;
    for (int i = 0; i < count; i++) {
        float *model = r->models + i * floats;
        fit_main_path(f, nulls, &tags[i], r);
        memcpy(tags[i].numbers.path, r->main.values[0], sizeof tags[i].numbers.path);
        r->noise_kept[i] = fmin(denoise(f, r->main.left, model) + 2 + nulls.count / 4.0, b->entries);
        /* The model is the tag's channel, with what the main path leaves of it denoised. */
        remove_nulls(nulls, b->width, model);
        add_scaled(model, -1, r->main.left, b->width, model);
        add_scaled(model, 1, tags[i].channel, b->width, model);
    }
    for (int i = 0; i < count; i++) {
        TagNumbers *tag = &tags[i].numbers;
        const float *model = r->models + i * floats;
        const double norm = sqrt(fmax(norm_squared(model, b->width), 1e-20)), gain = 1 / (norm * tag->noise_rms);
        float *matched = tags[i].matched;
        match_frame(b, frame, model, 1 / norm, r->spare, matched);
        add_scaled(NULL, 1 / tag->noise_rms, matched, width, matched);
        for (int j = 0; j < count; j++) {
            if (j == i) continue;
            const double complex overlap = dot(model, r->models + j * floats, b->width) * tags[j].numbers.scale;
            add_scaled(matched, -gain * overlap, r->waveforms + j * row, width, matched);
        }
        const double onsager = r->noise_kept[i] * tag->noise_rms * tag->noise_rms / tag->scale;
        add_scaled(matched, -gain * onsager, r->weights + i * row, width, matched);
        tag->symbols = fit_symbols(&b->tuning, s, matched, tags[i].signs);
        tag->constellation = constellation_of(&b->tuning, &tag->symbols, matched, tags[i].signs, b->symbols);
        write_waveform(&tag->symbols, tags[i].signs, b->symbols, r->waveforms + i * row);
    }
}
