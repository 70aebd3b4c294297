/* The array's response and its beams. runtime/scene/response.py and runtime/estimators/beams.py are the references. */
#pragma once

#include "planar.h"
#include "tuning.h"

enum { MOST_UNKNOWNS = 5 }; /* of a path: its delay, three cosines and its curvature */

typedef struct {
    Tuning tuning;
    int symbols, antennas, pilots, entries, width, rank, unknowns, spherical, fronts, planes, delays;
    /* For each entry: (width), or (rank, width) for `places`. `unit` is 1 / sqrt(entries), and 0 in the padding. */
    const float *by_delay, *wavenumbers, *squares, *places, *unit;
    const float *by_antenna, *to_antenna; /* interleaved (fronts, antennas) and (antennas, planes) */
    const float *by_pilot, *to_pilot;     /* planar (pilots, delays) and (delays, pilots) */
    const double *front_paths;            /* (fronts, unknowns) */
    double cells[MOST_UNKNOWNS], steps[MOST_UNKNOWNS];
    double loss_exponent, sharpest, path_threshold;
} Beams;

/* Writes a path's response and, after it, its derivative by each of its first `derivatives` values. */
static void respond(const Beams *b, const double *path, int derivatives, float *out) {
    const int width = b->width;
    const float curvature = b->spherical ? path[b->unknowns - 1] : 0;
    for (int e = 0; e < width; e += LANES) {
        const vec wavenumber = load(b->wavenumbers + e), squares = load(b->squares + e);
        vec along = {0}, amplitude = load(b->unit + e), re, im;
        vec slopes[MOST_UNKNOWNS], tapers[MOST_UNKNOWNS]; /* of the phase, and of the amplitude's logarithm */
        for (int i = 0; i < b->rank; i++) along += (float)path[1 + i] * load(b->places + i * width + e);
        vec farther = -along, turn = wavenumber, loss = {0};
        if (b->spherical) {
            const vec square = vmax(1 - curvature * (2 * along - curvature * squares), splat(1e-6f));
            const vec ratio = vsqrt(square), bend = vmax(1 + ratio - curvature * along, splat(1e-3f));
            farther = (curvature * squares - 2 * along) / (1 + ratio);
            amplitude *= vexp(vlog(square) * (float)(-b->loss_exponent / 4));
            turn /= ratio;
            loss = (float)(b->loss_exponent / 2) / square;
            slopes[b->unknowns - 1] = turn * (along * along - squares) / bend;
            tapers[b->unknowns - 1] = loss * (along - curvature * squares);
        }
        slopes[0] = load(b->by_delay + e);
        tapers[0] = splat(0);
        for (int i = 0; i < b->rank; i++) {
            slopes[1 + i] = turn * load(b->places + i * width + e);
            tapers[1 + i] = loss * curvature * load(b->places + i * width + e);
        }
        vturn((float)path[0] * slopes[0] - farther * wavenumber, &re, &im);
        re *= amplitude;
        im *= amplitude;
        store(out + e, re);
        store(out + width + e, im);
        for (int i = 0; i < derivatives; i++) {
            store(out + 2 * (1 + i) * width + e, tapers[i] * re - slopes[i] * im);
            store(out + 2 * (1 + i) * width + width + e, tapers[i] * im + slopes[i] * re);
        }
    }
}

INLINE void beam_path(const Beams *b, int front, int delay, double *path) {
    memcpy(path, b->front_paths + (size_t)front * b->unknowns, b->unknowns * sizeof *path);
    path[0] = delay * b->steps[0];
}

/* A channel on the first `fronts` wavefronts at every delay: planar (fronts, delays). `by_delay` is scratch for
 * (antennas, delays). */
static void spectrum_of(const Beams *b, const float *channel, int fronts, float *by_delay, float *spectrum) {
    const int width = padded(b->delays);
    multiply((Matrix){channel, b->pilots, 1, b->width}, b->antennas, b->pilots, b->by_pilot, width, by_delay,
             2 * width);
    multiply(interleaved_matrix(b->by_antenna, b->antennas), fronts, b->antennas, by_delay, width, spectrum, 2 * width);
}

INLINE float beam_power(const Beams *b, const float *spectrum, ptrdiff_t front, int delay) {
    const float *re = spectrum + 2 * front * padded(b->delays) + delay, *im = re + padded(b->delays);
    return *re * *re + *im * *im;
}
