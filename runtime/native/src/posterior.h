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

/* `level` is what the frames were divided by. The mode's variances are multiplied by `blur`, and `timing` is the
 * deviation of the frames' own timing. Writes tuning.nodes nodes. */
static void lay_nodes(const Likelihood *l, const Region *r, const Mode *mode, int frames, double level, double blur,
                      double timing, Node *nodes) {
    const Tuning *t = &l->tuning;
    const Projector *p = &l->projector;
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
    const double slope = log_slope(mode->amplitude), fitted = stabilised(mode->amplitude);
    const double exact = 1.0 / (2 * p->symbols * frames), rough = exact + t->gain_error * slope * t->gain_error * slope;
    const double half = (1 - t->gain_doubt) * slope * t->log_amplitude_span / 2;
    const double exact_peak = half / sqrt(2 * M_PI * exact), rough_peak = half / sqrt(2 * M_PI * rough);
    const double gain = r->reference_gain / level * sqrt(p->antennas * p->pilots) / mode->noise_rms;

    double complex rays[t->nodes];
    phase_ramp((angles[0] + angles[1]) / 2, (angles[1] - angles[0]) / t->nodes, t->nodes, rays);
    for (int i = 0; i < t->nodes; i++) {
        const double along = cimag(rays[i]), across = creal(rays[i]);
        double near = clamp(range_on_ray(g, along, across, paths[0]), 0, r->farthest);
        double far = clamp(range_on_ray(g, along, across, paths[1]), 0, r->farthest);
        double range = fmax(near + (far - near) * (i * t->node_stride % t->nodes + 0.5) / t->nodes, 1e-6);
        double x = range * along - g->source[0], y = range * across - g->source[1], to_source = sqrt(x * x + y * y);
        double *position = nodes[i].position, outside = 0;
        to_scene(g, range * along, range * across, position);
        for (int axis = 0; axis < 2; axis++)
            outside += fabs(position[axis] - clamp(position[axis], r->low[axis], r->high[axis]));

        double cell = range * fmax(far - near, 1e-9) * (angles[1] - angles[0]) / (t->nodes * r->area);
        if (outside > 1e-9 || range < r->keep_out || to_source < r->keep_out) cell *= t->outside_density;
        if (r->gain_known) {
            double miss = stabilised(gain * powf(to_source * range, -r->path_loss_exponent / 2)) - fitted;
            cell *= t->gain_doubt + exact_peak * expf(-fmin(miss * miss / (2 * exact), 50)) +
                    rough_peak * expf(-fmin(miss * miss / (2 * rough), 50));
        }
        double by_sine = (along - sine) / sine_deviation, by_path = (to_source + range - path) / path_deviation;
        nodes[i].mass = log_evidence + log(cell) - (by_sine * by_sine + by_path * by_path) / 2 -
                        outside / t->outside_scale_m;
    }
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
