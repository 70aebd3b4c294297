/* The posterior over position around a mode. runtime/estimators/posterior.py is the reference. */
#pragma once

#include "likelihood.h"

typedef struct {
    Geometry geometry;
    double low[2], high[2], keep_out, reference_gain, path_loss_exponent;
    double middle_sine, middle_delay, farthest, area;
    int gain_known;
} Region;

typedef struct {
    double position[2], mass; /* the mass is a logarithm until it is normalised */
} Node;

/* Multiplies each node's cell by how well the path loss there fits the mode's level. `distances` holds the product of
 * each node's two link lengths. */
static void weigh_by_level(const Likelihood *l, const Region *r, const Mode *mode, int frames, double level,
                           const float *distances, float *cells) {
    const Tuning *t = &l->tuning;
    const Projector *p = &l->projector;
    const double slope = log_slope(mode->amplitude), half = (1 - t->gain_doubt) * slope * t->log_amplitude_span / 2;
    const float exact = 1.0 / (2 * p->symbols * frames), rough = exact + t->gain_error * slope * t->gain_error * slope;
    const float exact_peak = half / sqrt(2 * M_PI * exact), rough_peak = half / sqrt(2 * M_PI * rough);
    const float log_gain = log(r->reference_gain / level * sqrt(p->antennas * p->pilots) / mode->noise_rms);
    const float fitted = stabilised(mode->amplitude), fall = r->path_loss_exponent / 2, doubt = t->gain_doubt;
    for (int i = 0; i < padded(t->nodes); i += LANES) {
        /* No fitted amplitude comes near exp(15), so larger ones are held there. */
        const vec amplitude = 3269017.4f * decay(vmax(15 - log_gain + fall * vlog(load(distances + i)), splat(0)));
        const vec miss = (vsqrt(1 + 4 * amplitude * amplitude) - 1) / 2 - fitted, square = miss * miss / 2;
        store(cells + i, load(cells + i) * (doubt + exact_peak * decay(square * (1 / exact)) + rough_peak * decay(square * (1 / rough))));
    }
}

/* `level` is what the frames were divided by. The mode's variances are multiplied by `blur`, and `timing` is the
 * deviation of the frames' own timing. Writes tuning.nodes nodes. */
static void lay_nodes(const Likelihood *l, const Region *r, const Mode *mode, int frames, double level, double blur,
                      double timing, Node *nodes) {
    const Tuning *t = &l->tuning;
    const Geometry *g = &r->geometry;
    const double sine = r->middle_sine + remainder(mode->sine - r->middle_sine, 1 / l->spacing);
    const double path = g->unambiguous_path * (r->middle_delay + remainder(mode->delay - r->middle_delay, 1));
    const double own[] = {deviation_of(l, mode, 0), deviation_of(l, mode, 1)};
    const double sine_deviation = own[0] * sqrt(blur), delay_deviation = sqrt(own[1] * own[1] * blur + timing * timing);
    const double path_deviation = g->unambiguous_path * delay_deviation;
    const double log_evidence = mode->log_evidence + log(own[0] * own[1] / (sine_deviation * delay_deviation));
    double angles[2], paths[2];
    for (int side = 0; side < 2; side++) {
        double reach = side ? t->reach : -t->reach;
        angles[side] = asin(clamp(clamp(sine, -1, 1) + reach * sine_deviation, -1, 1));
        paths[side] = fmax(fmax(path, g->baseline) + reach * path_deviation, g->baseline);
    }
    const double log_cell = log((angles[1] - angles[0]) / (t->nodes * r->area));

    /* Geometry in double precision, and then logarithms a vector at a time. */
    double complex rays[t->nodes];
    float cells[padded(t->nodes)], distances[padded(t->nodes)];
    phase_ramp((angles[0] + angles[1]) / 2, (angles[1] - angles[0]) / t->nodes, t->nodes, rays);
    const double per_node = 1.0 / t->nodes, per_sine = 1 / sine_deviation, per_path = 1 / path_deviation, per_metre = 1 / t->outside_scale_m;
    for (int i = 0, rank = 0; i < t->nodes; i++, rank = (rank + t->node_stride) % t->nodes) {
        const double along = cimag(rays[i]), across = creal(rays[i]);
        double near = clamp(range_on_ray(g, along, across, paths[0]), 0, r->farthest);
        double far = clamp(range_on_ray(g, along, across, paths[1]), 0, r->farthest);
        double range = clamp(near + (far - near) * (rank + 0.5) * per_node, 1e-6, INFINITY);
        double x = range * along - g->source[0], y = range * across - g->source[1], to_source = sqrt(x * x + y * y);
        double *position = nodes[i].position, outside = 0;
        to_scene(g, range * along, range * across, position);
        for (int axis = 0; axis < 2; axis++)
            outside += fabs(position[axis] - clamp(position[axis], r->low[axis], r->high[axis]));
        const int barred = outside > 1e-9 || range < r->keep_out || to_source < r->keep_out;
        cells[i] = range * clamp(far - near, 1e-9, INFINITY) * (barred ? t->outside_density : 1);
        distances[i] = to_source * range;
        double by_sine = (along - sine) * per_sine, by_path = (to_source + range - path) * per_path;
        nodes[i].mass = log_evidence + log_cell - (by_sine * by_sine + by_path * by_path) / 2 - outside * per_metre;
    }
    for (int i = t->nodes; i < padded(t->nodes); i++) cells[i] = distances[i] = 1;
    if (r->gain_known) weigh_by_level(l, r, mode, frames, level, distances, cells);
    for (int i = 0; i < padded(t->nodes); i += LANES) store(cells + i, vlog(load(cells + i)));
    for (int i = 0; i < t->nodes; i++) nodes[i].mass += cells[i];
}

/* The least radius about `centre` that holds `wanted` of the mass, by quickselect. Spoils the nodes. */
static double covering_radius(Node *nodes, int count, const double centre[2], double wanted) {
    int kept = 0;
    for (int i = 0; i < count; i++) {
        double x = nodes[i].position[0] - centre[0], y = nodes[i].position[1] - centre[1];
        if (nodes[i].mass > 1e-12) nodes[kept++] = (Node){{x * x + y * y}, nodes[i].mass};
    }
    double pivot = 0;
    for (int first = 0, end = kept; first < end;) {
        int closer = first, chosen = first + (end - first) / 2;
        Node middle = nodes[chosen];
        nodes[chosen] = nodes[--end];
        pivot = middle.position[0];
        double mass = 0;
        for (int i = first; i < end; i++)
            if (nodes[i].position[0] < pivot) {
                Node node = nodes[i];
                nodes[i] = nodes[closer];
                nodes[closer++] = node;
                mass += node.mass;
            }
        if (mass >= wanted) end = closer;
        else if ((wanted -= mass + middle.mass) <= 0) break;
        else first = closer;
    }
    return sqrt(pivot);
}
