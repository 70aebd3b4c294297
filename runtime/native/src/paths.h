/* The paths in a channel. runtime/estimators/paths.py is the reference. */
#pragma once

#include "waves.h"

enum { PATH_ROOM = 8, ENTRIES_A_PATH = 6 }; /* PATH_ROOM is at least Tuning.most_paths */

/* The share of a null that leaves a Gram matrix. The rest outweighs rounding, so the matrix stays positive. */
#define NULL_DEPTH (1 - 2e-6)

typedef struct {
    int count;
    double values[PATH_ROOM][MOST_UNKNOWNS], variances[PATH_ROOM][MOST_UNKNOWNS], couplings[PATH_ROOM][MOST_UNKNOWNS];
    double energies[PATH_ROOM], gain;
    /* From before the last step: each path's wave and amplitude, and what they leave of the channel. */
    Wave waves[PATH_ROOM];
    double complex amplitudes[PATH_ROOM];
    float *left;
} Paths;

/* One thread's scratch memory. */
typedef struct {
    const Beams *beams;
    Wave given;
    float *slotted, *spare; /* room for a table, and for two channels */
    float *by_delay, *spectrum, *by_pilot;
    double *normal;
    double complex *gram;
} Fitter;

static inline void paths_allocate(Paths *paths, const Beams *b, size_t count, Arena *arena) {
    for (size_t p = 0; p < count; p++) wave_allocate(&paths->waves[p], &b->table, 1 + b->unknowns, arena);
    TAKE(arena, paths->left, 2 * b->width);
}

static inline void fitter_allocate(Fitter *f, const Beams *b, size_t paths, Arena *arena) {
    const size_t vectors = paths * (1 + b->unknowns), unknowns = vectors + paths;
    f->beams = b;
    wave_allocate(&f->given, &b->table, 1, arena);
    TAKE(arena, f->slotted, 2 * b->table.size);
    TAKE(arena, f->spare, 2 * 2 * b->width);
    TAKE(arena, f->by_delay, (size_t)b->antennas * 2 * padded(b->delays));
    TAKE(arena, f->spectrum, (size_t)b->fronts * 2 * padded(b->delays));
    TAKE(arena, f->by_pilot, (size_t)b->antennas * 2 * padded(b->pilots));
    TAKE(arena, f->normal, unknowns * unknowns);
    TAKE(arena, f->gram, vectors * vectors);
}

INLINE void start_path(Paths *paths, const double *path) {
    paths->count = 1;
    memcpy(paths->values[0], path, sizeof paths->values[0]);
}

INLINE double reach_of(const Beams *b, const double *path, int value) {
    const int along_the_line = b->spherical && b->rank == 1 && value == b->unknowns - 1;
    return b->tuning.step_reach * b->cells[value] / (along_the_line ? fmax(1 - path[1] * path[1], 0.1) : 1);
}

/* The inner product of each of the paths' vectors with a channel. */
static void match_paths(Fitter *f, const Paths *paths, const float *channel, double complex *out) {
    to_slots(f->beams, channel, f->given.response);
    for (const Wave *wave = paths->waves; wave < paths->waves + paths->count; wave++) {
        Products products;
        inner_products(&f->beams->table, wave, &f->given, products);
        for (int i = 0; i < wave->vectors; i++) *out++ = products[i][0];
    }
}

/* The inner products of all the paths' vectors, less their parts along the nulls. */
static void build_gram(Fitter *f, Nulls nulls, const Paths *paths) {
    const Beams *b = f->beams;
    const size_t each = 1 + b->unknowns, vectors = paths->count * each;
    for (int p = 0; p < paths->count; p++) {
        for (int q = 0; q <= p; q++) {
            Products products;
            inner_products(&b->table, &paths->waves[p], &paths->waves[q], products);
            for (size_t i = 0; i < each; i++) {
                for (size_t j = 0; j < each; j++) {
                    f->gram[(p * each + i) * vectors + q * each + j] = products[i][j];
                    f->gram[(q * each + j) * vectors + p * each + i] = conj(products[i][j]);
                }
            }
        }
    }
    for (size_t n = 0; n < (size_t)nulls.count; n++) {
        double complex along[vectors];
        match_paths(f, paths, nulls.vectors + 2 * n * b->width, along);
        for (size_t i = 0; i < vectors; i++) {
            const double complex taken = NULL_DEPTH * along[i];
            for (size_t j = 0; j < vectors; j++) f->gram[i * vectors + j] -= times(taken, conj(along[j]));
        }
    }
}

/* The least-squares amplitudes and the energies. `matched` is then of what the paths leave of the channel. */
static void fit_amplitudes(Fitter *f, double ridge, double complex *matched, Paths *paths) {
    const int count = paths->count;
    const size_t each = 1 + f->beams->unknowns, vectors = count * each;
    for (int p = 0; p < count; p++) {
        for (int q = 0; q < count; q++)
            set_hermitian(f->normal, count, p, q, f->gram[p * each * vectors + q * each] + (p == q) * ridge);
    }
    invert(f->normal, 2 * count);
    for (int p = 0; p < count; p++) {
        double complex amplitude = 0;
        for (int q = 0; q < count; q++) amplitude += times(hermitian_at(f->normal, count, p, q), matched[q * each]);
        paths->amplitudes[p] = amplitude;
        paths->energies[p] = square_of(amplitude) * creal(f->gram[p * each * (vectors + 1)]);
    }
    for (size_t i = 0; i < vectors; i++)
        for (int p = 0; p < count; p++) matched[i] -= times(f->gram[i * vectors + p * each], paths->amplitudes[p]);
}

/* Writes a channel less the parts of all its paths, or of all but the one numbered `kept`. */
static void less_paths(Fitter *f, const float *channel, Nulls nulls, const Paths *paths, int kept, float *out) {
    const Beams *b = f->beams;
    for (int p = 0; p < paths->count; p++) {
        const double complex amplitude = p == kept ? 0 : paths->amplitudes[p];
        add_scaled(p ? f->slotted : NULL, amplitude, paths->waves[p].response, b->table.size, f->slotted);
    }
    from_slots(b, f->slotted, out);
    remove_nulls(nulls, b->width, out);
    add_scaled(channel, -1, out, b->width, out);
}

/* A spherical wave must come from a real place. */
static void keep_real(const Beams *b, double *path) {
    double length = 0;
    for (int i = 1; i <= b->rank; i++) length += path[i] * path[i];
    for (int i = 1; i <= b->rank; i++) path[i] /= sqrt(fmax(length, 1));
    path[b->unknowns - 1] = clamp(path[b->unknowns - 1], -b->sharpest / 2, 2 * b->sharpest);
}

/* The amplitudes at the paths' values, and one Gauss-Newton step from there, times `stride`. The channel has no
 * part along the nulls. */
static void step_paths(Fitter *f, const float *channel, Nulls nulls, double stride, Paths *paths) {
    const Beams *b = f->beams;
    const int each = 2 + b->unknowns, size = paths->count * each, vectors = size - paths->count;
    const double ridge = 1 / fmax(norm_squared(channel, b->width), 1);
    double complex factors[size], matched[vectors];
    double gradient[size], damping[size], reach[size];
    int vector_of[size];
    for (int p = 0; p < paths->count; p++) shape_wave(b, paths->values[p], &paths->waves[p]);
    build_gram(f, nulls, paths);
    match_paths(f, paths, channel, matched);
    fit_amplitudes(f, ridge / 10, matched, paths);

    /* Each real unknown moves the channel along one of those vectors, times a factor. A path's first two are the
     * parts of its amplitude. */
    for (int i = 0; i < size; i++) {
        const int p = i / each, value = i % each - 2;
        vector_of[i] = p * (each - 1) + (value < 0 ? 0 : 1 + value);
        factors[i] = value == -2 ? 1 : value == -1 ? I : paths->amplitudes[p];
        reach[i] = value < 0 ? 0 : reach_of(b, paths->values[p], value);
        damping[i] = value < 0 ? ridge : 0.5 / (reach[i] * reach[i]);
        gradient[i] = creal(times(conj(factors[i]), matched[vector_of[i]]));
        for (int j = 0; j <= i; j++) {
            const double complex product = times(conj(factors[i]), factors[j]);
            f->normal[i * size + j] = creal(times(product, f->gram[vector_of[i] * vectors + vector_of[j]]));
        }
        f->normal[i * size + i] += damping[i] + 1e-6 * f->normal[i * size + i];
    }
    invert(f->normal, size);

    paths->gain = 0;
    for (int i = 0; i < size; i++) {
        const int p = i / each, value = i % each - 2;
        if (value < 0) continue;
        double move = 0;
        for (int j = 0; j < size; j++) move += f->normal[i * size + j] * gradient[j];
        move = clamp(stride * move, -reach[i], reach[i]);
        paths->values[p][value] += move;
        paths->variances[p][value] = f->normal[i * size + i] / 2;
        const int last = (p + 1) * each - 1;
        paths->couplings[p][value] =
            b->spherical && i < last ? f->normal[i * size + last] / f->normal[last * (size + 1)] : 0;
        paths->gain += move * move / f->normal[i * size + i];
    }
    for (int p = 0; b->spherical && p < paths->count; p++) keep_real(b, paths->values[p]);
}

/* Up to `steps` steps, until one gains less than `settled`. It also writes what they leave. */
static inline void refine_paths(Fitter *f, const float *channel, Nulls nulls, int steps, double settled, Paths *paths) {
    do step_paths(f, channel, nulls, 1, paths);
    while (--steps > 0 && !(paths->gain < settled));
    less_paths(f, channel, nulls, paths, -1, paths->left);
}

/* The beam that takes most energy from a channel. Returns that energy. */
static double strongest_beam(Fitter *f, const float *channel, double *path) {
    const Beams *b = f->beams;
    const int width = padded(b->delays);
    int best_front = 0, best_delay = 0;
    float most = 0;
    spectrum_of(b, channel, b->fronts, f->by_delay, f->spectrum);
    for (int front = 0; front < b->fronts; front++) {
        const float *row = f->spectrum + (size_t)front * 2 * width;
        vec over = {0};
        for (int d = 0; d < width; d += LANES) {
            const vec re = load(row + d), im = load(row + width + d);
            over += vmax(re * re + im * im - most, splat(0));
        }
        for (int d = 0; vsum(over) > 0 && d < b->delays; d++) {
            if (!(beam_power(b, f->spectrum, front, d) > most)) continue;
            most = beam_power(b, f->spectrum, front, d);
            best_front = front;
            best_delay = d;
        }
    }
    beam_path(b, best_front, best_delay, path);
    return most;
}

/* Every path that stands above the noise, beginning with the one in `found`. `spare` is overwritten. */
static inline void resolve_paths(Fitter *f, const float *channel, Nulls nulls, Paths *found, Paths *spare) {
    const Beams *b = f->beams;
    const double least = fmax(b->path_threshold, b->tuning.least_path_share * norm_squared(channel, b->width));
    const int most = lesser(lesser(b->tuning.most_paths, PATH_ROOM), b->entries / ENTRIES_A_PATH);
    refine_paths(f, channel, nulls, b->tuning.geometry_steps, b->tuning.settled_gain, found);
    while (found->count < most) {
        spare->count = 1;
        if (strongest_beam(f, found->left, spare->values[0]) < least / 2) break;
        step_paths(f, found->left, nulls, 1, spare);
        memcpy(spare->values[found->count], spare->values[0], sizeof *spare->values);
        memcpy(spare->values, found->values, found->count * sizeof *found->values);
        spare->count = found->count + 1;
        refine_paths(f, channel, nulls, 3, b->tuning.settled_path_share * least, spare);
        if (norm_squared(found->left, b->width) - norm_squared(spare->left, b->width) < least) break;
        const Paths fewer = *found;
        *found = *spare;
        *spare = fewer;
    }
    if (found->count > 1) refine_paths(f, channel, nulls, 2, b->tuning.settled_gain, found);
}

/* Whether anything in a channel stands above unit noise. Leaves its spectrum for `denoise`. */
static inline int is_significant(Fitter *f, const float *channel) {
    const Beams *b = f->beams;
    const int width = padded(b->delays);
    vec over = {0};
    spectrum_of(b, channel, b->planes, f->by_delay, f->spectrum);
    for (const float *row = f->spectrum; row < f->spectrum + (size_t)b->planes * 2 * width; row += 2 * width) {
        for (int d = 0; d < width; d += LANES) {
            const vec re = load(row + d), im = load(row + width + d);
            over += vmax(re * re + im * im - (float)b->path_threshold, splat(0));
        }
    }
    const double diffuse = b->entries + b->tuning.diffuse_deviations * sqrt(b->entries);
    return vsum(over) > 0 || norm_squared(channel, b->width) > diffuse;
}

/* Writes what stands above unit noise in a channel. Returns how many entries' worth of the noise that keeps. */
static inline double denoise(Fitter *f, const float *channel, float *out) {
    const Beams *b = f->beams;
    const int width = padded(b->delays), pilots = padded(b->pilots);
    const float threshold = b->tuning.beam_threshold;
    vec strong = {0};
    spectrum_of(b, channel, b->planes, f->by_delay, f->spectrum);
    for (float *row = f->spectrum; row < f->spectrum + (size_t)b->planes * 2 * width; row += 2 * width) {
        for (int d = 0; d < width; d += LANES) {
            const vec re = load(row + d), im = load(row + width + d), power = re * re + im * im;
            const vec gain = 1 - threshold / vmax(power, splat(threshold));
            strong += vselect(power > threshold, splat(1), splat(0));
            store(row + d, gain * re);
            store(row + width + d, gain * im);
        }
    }
    multiply(interleaved_matrix(b->to_antenna, b->planes), b->antennas, b->planes, f->spectrum, width, f->by_delay,
             2 * width);
    multiply((Matrix){f->by_delay, 2 * width, 1, width}, b->antennas, b->delays, b->to_pilot, pilots, f->by_pilot,
             2 * pilots);
    for (int m = 0; m < b->antennas; m++) {
        memcpy(out + m * b->pilots, f->by_pilot + 2 * m * pilots, b->pilots * sizeof *out);
        memcpy(out + b->width + m * b->pilots, f->by_pilot + (2 * m + 1) * pilots, b->pilots * sizeof *out);
    }
    float *weak = f->spare;
    add_scaled(channel, -1, out, b->width, weak);
    const double excess = fmax(norm_squared(weak, b->width) - b->entries, 0), share = excess / (excess + b->entries);
    add_scaled(out, share, weak, b->width, out);
    return b->entries * (share + (1 - share) * vsum(strong) / ((double)b->planes * b->delays));
}
