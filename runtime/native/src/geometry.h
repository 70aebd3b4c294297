/* The scene in the array's own axes: x along the array, y broadside, the receiver at the origin. */
#pragma once

#include "simd.h"

typedef struct {
    double receiver[2], axis[2], broadside[2];
    double source[2]; /* in the array's axes */
    double baseline, unambiguous_path;
} Geometry;

/* The range at which the ray (sine, cosine) meets the ellipse of this path length. */
INLINE double range_on_ray(const Geometry *g, double sine, double cosine, double path) {
    double denominator = 2 * (path - sine * g->source[0] - cosine * g->source[1]);
    return (path - g->baseline) * (path + g->baseline) / (denominator > 1e-12 ? denominator : 1e-12);
}

INLINE void to_scene(const Geometry *g, double along, double across, double position[2]) {
    for (int i = 0; i < 2; i++) position[i] = g->receiver[i] + along * g->axis[i] + across * g->broadside[i];
}

INLINE double clamp(double x, double low, double high) { return x > low ? (x < high ? x : high) : low; }

/* The indices of the `count` greatest values, greatest first. Ties go to the lower index. */
static inline void top_indices(const float *values, int size, int count, int *best) {
    for (int i = 0; i < size; i++) {
        if (i >= count && !(values[i] > values[best[count - 1]])) continue;
        int slot = lesser(i, count - 1);
        for (; slot > 0 && values[i] > values[best[slot - 1]]; slot--) best[slot] = best[slot - 1];
        best[slot] = i;
    }
}
