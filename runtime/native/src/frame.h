/* The three passes over a frame: a scan of the beams, a matched filter, and a sum with a waveform. A frame is read
 * where it lies. Its correction and its scale go into the filters and the results. */
#pragma once

#include "beams.h"
#include "pool.h"

typedef struct {
    const float *samples;    /* interleaved (symbols, entries) */
    const float *correction; /* planar (entries), at most about 1 */
    float scale;             /* brings the samples near to 1 */
    double unit, energy;     /* what a scaled and corrected sample of 1 stands for, and the sum of their squares */
    Team team;               /* which shares the passes, led by the caller */
} Frame;

/* A panel is PAD symbols. Sums over each are kept apart, so that any number of threads adds alike. */
INLINE int panel_count(const Beams *b) { return padded(b->symbols) / PAD; }

/* Up to LANES floats from `start` of each of the LANES symbols from `first`, with zeros beyond the frame's edges. */
INLINE void load_square(const Beams *b, const Frame *frame, int first, int start, vec square[LANES]) {
    const size_t floats = 2 * b->entries;
    const float *from = frame->samples + start;
    if (first + LANES <= b->symbols && start + LANES <= (int)floats) {
        UNROLL
        for (int n = 0; n < LANES; n++) square[n] = load(from + (first + n) * floats);
        return;
    }
    float edge[LANES][LANES] = {{0}};
    for (int n = 0; n < lesser(LANES, b->symbols - first); n++)
        memcpy(edge[n], from + (first + n) * floats, lesser(LANES, floats - start) * sizeof(float));
    UNROLL
    for (int n = 0; n < LANES; n++) square[n] = load(edge[n]);
}

/* PAD symbols from `first`, corrected and scaled, as planar (width, PAD). Returns their energy. */
static double load_panel(const Beams *b, const Frame *frame, int first, float *panel) {
    const float *c = frame->correction, *c_im = c + b->width;
    const vec scale = splat(frame->scale);
    double energy = 0;
    for (int n = 0; n < PAD; n += LANES) {
        for (size_t start = 0; start < (size_t)b->entries; start += LANES / 2) {
            vec square[LANES], squares = {0};
            load_square(b, frame, first + n, 2 * start, square);
            transpose(square);
            UNROLL
            for (size_t i = 0; i < LANES / 2; i++) {
                const size_t e = start + i;
                const vec x = square[2 * i] * scale, y = square[2 * i + 1] * scale;
                const vec re = x * c[e] - y * c_im[e], im = x * c_im[e] + y * c[e];
                store(panel + 2 * e * PAD + n, re);
                store(panel + (2 * e + 1) * PAD + n, im);
                squares += re * re + im * im;
            }
            energy += vsum(squares);
        }
    }
    return energy;
}

/* Some beams, in order of their delay: `starts` (columns + 1) are where each of `delays` begins among them. */
typedef struct {
    int count, columns, widest;
    const int *fronts, *delays, *starts;
} BeamList;

enum { COLUMNS_AT_ONCE = 6, MOMENTS = 3 };

INLINE size_t scan_floats(const Beams *b, int widest) {
    return (size_t)(b->width + COLUMNS_AT_ONCE * b->antennas + widest) * 2 * PAD;
}

/* Each beam's energy over a loaded panel, and the two parts of the sum of its squares: (beams, MOMENTS). The panel is
 * at the start of `scratch`, which holds scan_floats(). */
static void scan_panel(const Beams *b, const BeamList *list, float *scratch, float *moments) {
    const size_t row = 2 * PAD, column = b->antennas * row, delays = padded(b->delays);
    float *by_delay = scratch + b->width * row, *outputs = by_delay + COLUMNS_AT_ONCE * column;
    for (int first = 0; first < list->columns; first += COLUMNS_AT_ONCE) {
        const int columns = lesser(COLUMNS_AT_ONCE, list->columns - first);
        const Matrix by_pilot = {b->by_pilot, 1, 2 * delays, delays, list->delays + first};
        for (size_t m = 0; m < (size_t)b->antennas; m++)
            multiply(by_pilot, columns, b->pilots, scratch + m * b->pilots * row, PAD, by_delay + m * row, column);
        for (int c = 0; c < columns; c++) {
            const int start = list->starts[first + c], count = list->starts[first + c + 1] - start;
            const Matrix by_antenna = {b->by_antenna, 2 * b->antennas, 2, 1, list->fronts + start};
            multiply(by_antenna, count, b->antennas, by_delay + c * column, PAD, outputs, row);
            for (int beam = 0; beam < count; beam++) {
                vec reals = {0}, imaginaries = {0}, products = {0};
                for (int n = 0; n < PAD; n += LANES) {
                    const vec re = load(outputs + beam * row + n), im = load(outputs + beam * row + PAD + n);
                    reals += re * re;
                    imaginaries += im * im;
                    products += re * im;
                }
                float *out = moments + (size_t)(start + beam) * MOMENTS;
                out[0] = vsum(reals + imaginaries);
                out[1] = vsum(reals - imaginaries);
                out[2] = 2 * vsum(products);
            }
        }
    }
}

/* The frame times a vector: from one side in `match_symbols`, and from the other in `sum_panels`. A thread takes the
 * same symbols in both, so that they stay in its cache. */
typedef struct {
    const Beams *beams;
    const float *samples, *vector;
    float *out;
} Product;

static void match_symbols(void *argument, Team team) {
    const Product *p = argument;
    const Beams *b = p->beams;
    const int floats = 2 * b->entries, end = lesser(PAD * share_end(team, panel_count(b)), b->symbols);
    for (int n = PAD * share_start(team, panel_count(b)); n < end; n++) {
        const double complex sum = inner(p->vector, p->samples + (size_t)n * floats, floats, NULL);
        p->out[n] = creal(sum);
        p->out[padded(b->symbols) + n] = cimag(sum);
    }
}

static void sum_panels(void *argument, Team team) {
    const Product *p = argument;
    const Beams *b = p->beams;
    const size_t floats = 2 * b->entries, end = share_end(team, panel_count(b));
    for (size_t panel = share_start(team, panel_count(b)); panel < end; panel++) {
        const float *real = p->vector + panel * PAD, *imaginary = real + padded(b->symbols);
        const int count = lesser(PAD, b->symbols - panel * PAD);
        weighted_sum(p->samples + panel * PAD * floats, floats, real, imaginary, count, p->out + panel * floats);
    }
}

/* Each symbol's inner product with `filter`, times `gain`. `spare` is as long as a channel. */
static void match_frame(const Beams *b, const Frame *frame, const float *filter, double gain, float *spare,
                        float *matched) {
    const float *c = frame->correction, *c_im = c + b->width, *filter_im = filter + b->width;
    for (int e = 0; e < b->entries; e++) {
        spare[2 * e] = (filter[e] * c[e] + filter_im[e] * c_im[e]) * (float)gain * frame->scale;
        spare[2 * e + 1] = (filter_im[e] * c[e] - filter[e] * c_im[e]) * (float)gain * frame->scale;
    }
    lead_pass(frame->team, match_symbols, &(Product){b, frame->samples, spare, matched});
}

/* The sum over symbols of conj(waveform) times the frame. `spare` is as long as a channel for each panel. */
static void sum_frame(const Beams *b, const Frame *frame, const float *waveform, float *spare, float *channel) {
    const size_t floats = 2 * b->entries;
    float weights[2 * padded(b->symbols)];
    add_scaled(NULL, frame->scale, waveform, padded(b->symbols), weights);
    lead_pass(frame->team, sum_panels, &(Product){b, frame->samples, weights, spare});
    for (size_t panel = 1; panel < (size_t)panel_count(b); panel++)
        for (size_t i = 0; i < floats; i++) spare[i] += spare[panel * floats + i];
    const float *c = frame->correction, *c_im = c + b->width;
    for (int e = 0; e < b->entries; e++) {
        channel[e] = spare[2 * e] * c[e] - spare[2 * e + 1] * c_im[e];
        channel[b->width + e] = spare[2 * e] * c_im[e] + spare[2 * e + 1] * c[e];
    }
}
