/* The paths in a channel. runtime/estimators/paths.py is the reference. */
#pragma once

#include "arena.h"
#include "beams.h"

enum { PATH_ROOM = 8, ENTRIES_A_PATH = 6 }; /* PATH_ROOM is at least Tuning.most_paths */

typedef struct {
    int count;
    double values[PATH_ROOM][MOST_UNKNOWNS], variances[PATH_ROOM][MOST_UNKNOWNS], couplings[PATH_ROOM][MOST_UNKNOWNS];
    double energies[PATH_ROOM], gain;
    float *parts, *left; /* each path's part of the channel, and what they leave of it */
} Paths;

/* One thread's scratch memory. */
typedef struct {
    const Beams *beams;
    float *basis, *by_delay, *spectrum, *by_pilot;
    double *normal;
    double complex *gram;
} Fitter;

static inline void paths_allocate(Paths *paths, const Beams *b, size_t count, Arena *arena) {
    TAKE(arena, paths->parts, count * 2 * b->width);
    TAKE(arena, paths->left, 2 * b->width);
}

static inline void fitter_allocate(Fitter *f, const Beams *b, size_t paths, Arena *arena) {
    const size_t vectors = paths * (1 + b->unknowns), unknowns = vectors + paths;
    f->beams = b;
    TAKE(arena, f->basis, vectors * 2 * b->width);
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

/* Each path's response and derivatives, and the inner products of them all. */
static void build_basis(Fitter *f, Nulls nulls, const Paths *paths) {
    const Beams *b = f->beams;
    const size_t floats = 2 * b->width, each = 1 + b->unknowns, vectors = paths->count * each;
    for (int p = 0; p < paths->count; p++) respond(b, paths->values[p], b->unknowns, f->basis + p * each * floats);
    for (size_t i = 0; i < vectors; i++) {
        remove_nulls(nulls, b->width, f->basis + i * floats);
        for (size_t j = 0; j <= i; j++) {
            f->gram[i * vectors + j] = dot(f->basis + i * floats, f->basis + j * floats, b->width);
            f->gram[j * vectors + i] = conj(f->gram[i * vectors + j]);
        }
    }
}

/* The least-squares amplitudes, and with them the paths' parts and energies. */
static void fit_amplitudes(Fitter *f, const float *channel, double ridge, Paths *paths, double complex *amplitudes) {
    const int width = f->beams->width, count = paths->count;
    const size_t each = 1 + f->beams->unknowns, vectors = count * each;
    double complex matched[PATH_ROOM];
    for (int p = 0; p < count; p++) {
        matched[p] = dot(f->basis + p * each * 2 * width, channel, width);
        for (int q = 0; q < count; q++)
            set_hermitian(f->normal, count, p, q, f->gram[p * each * vectors + q * each] + (p == q) * ridge);
    }
    invert(f->normal, 2 * count);
    for (int p = 0; p < count; p++) {
        float *part = paths->parts + (size_t)p * 2 * width;
        amplitudes[p] = 0;
        for (int q = 0; q < count; q++) amplitudes[p] += times(hermitian_at(f->normal, count, p, q), matched[q]);
        add_scaled(NULL, amplitudes[p], f->basis + p * each * 2 * width, width, part);
        add_scaled(p ? paths->left : channel, -1, part, width, paths->left);
        paths->energies[p] = square_of(amplitudes[p]) * creal(f->gram[p * each * (vectors + 1)]);
    }
}

/* A spherical wave must come from a real place. */
static void keep_real(const Beams *b, double *path) {
    double length = 0;
    for (int i = 1; i <= b->rank; i++) length += path[i] * path[i];
    for (int i = 1; i <= b->rank; i++) path[i] /= sqrt(fmax(length, 1));
    path[b->unknowns - 1] = clamp(path[b->unknowns - 1], -b->sharpest / 2, 2 * b->sharpest);
}

/* The amplitudes at the paths' values, and one Gauss-Newton step from there, times `stride`. */
static void step_paths(Fitter *f, const float *channel, Nulls nulls, double stride, Paths *paths) {
    const Beams *b = f->beams;
    const int each = 2 + b->unknowns, size = paths->count * each, vectors = size - paths->count;
    const double ridge = 1 / fmax(norm_squared(channel, b->width), 1);
    double complex amplitudes[PATH_ROOM], factors[size], matched = 0;
    double gradient[size], damping[size], reach[size];
    int vector_of[size];
    build_basis(f, nulls, paths);
    fit_amplitudes(f, channel, ridge / 10, paths, amplitudes);

    /* Each real unknown moves the channel along one vector of the basis, times a factor. A path's first two are the
     * parts of its amplitude. */
    for (int i = 0; i < size; i++) {
        const int p = i / each, value = i % each - 2;
        vector_of[i] = p * (each - 1) + (value < 0 ? 0 : 1 + value);
        factors[i] = value == -2 ? 1 : value == -1 ? I : amplitudes[p];
        reach[i] = value < 0 ? 0 : reach_of(b, paths->values[p], value);
        damping[i] = value < 0 ? ridge : 0.5 / (reach[i] * reach[i]);
        if (value != -1) matched = dot(f->basis + (size_t)vector_of[i] * 2 * b->width, paths->left, b->width);
        gradient[i] = creal(times(conj(factors[i]), matched));
        for (int j = 0; j <= i; j++) {
            const double complex product = times(conj(factors[i]), factors[j]);
            const double entry = creal(times(product, f->gram[vector_of[i] * vectors + vector_of[j]]));
            f->normal[i * size + j] = f->normal[j * size + i] = entry;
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

static inline void refine_paths(Fitter *f, const float *channel, Nulls nulls, int steps, Paths *paths) {
    do step_paths(f, channel, nulls, 1, paths);
    while (--steps > 0 && !(paths->gain < f->beams->tuning.settled_gain));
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
    refine_paths(f, channel, nulls, b->tuning.geometry_steps, found);
    while (found->count < most) {
        memcpy(spare->values, found->values, sizeof found->values);
        spare->count = found->count + 1;
        if (strongest_beam(f, found->left, spare->values[found->count]) < least / 2) break;
        refine_paths(f, channel, nulls, 3, spare);
        if (norm_squared(found->left, b->width) - norm_squared(spare->left, b->width) < least) break;
        const Paths fewer = *found;
        *found = *spare;
        *spare = fewer;
    }
    if (found->count > 1) refine_paths(f, channel, nulls, 2, found);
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
    float *weak = f->basis;
    add_scaled(channel, -1, out, b->width, weak);
    const double excess = fmax(norm_squared(weak, b->width) - b->entries, 0), share = excess / (excess + b->entries);
    add_scaled(out, share, weak, b->width, out);
    return b->entries * (share + (1 - share) * vsum(strong) / ((double)b->planes * b->delays));
}
