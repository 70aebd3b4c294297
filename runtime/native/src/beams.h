/* The array and its beams. runtime/estimators/beams.py is the reference. */
#pragma once

#include "planar.h"
#include "tuning.h"

enum { MOST_UNKNOWNS = 5 }; /* of a path: its delay, three cosines and its curvature */

/* A channel's entries laid out so that each column belongs to one antenna, and its pilots run down it. An antenna of a
 * small array has several columns, which fills the vectors. */
typedef struct {
    int columns, size;
    const int *slots;              /* (entries): each one's place in the table */
    const float *by_delay, *unit;  /* (size). `unit` is 1 / sqrt(entries), and 0 where there is no entry */
    const float *places, *squares; /* (rank, columns) and (columns) */
    double wavenumber, squint;     /* a pilot's wavenumber is the first, plus the second times its `by_delay` */
} Table;

typedef struct {
    Tuning tuning;
    int symbols, antennas, pilots, entries, width, rank, unknowns, spherical, fronts, planes, delays;
    Table table;
    const float *by_delay;                /* (width) */
    const float *by_antenna, *to_antenna; /* interleaved (fronts, antennas) and (antennas, planes) */
    const float *by_pilot, *to_pilot;     /* planar (pilots, delays) and (delays, pilots) */
    const double *front_paths;            /* (fronts, unknowns) */
    double cells[MOST_UNKNOWNS], steps[MOST_UNKNOWNS];
    double loss_exponent, sharpest, path_threshold;
} Beams;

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
