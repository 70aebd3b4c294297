/* Noise that is not white. runtime/estimators/separate/whitening.py is the reference, and explains the model. Square
 * matrices are (symbols, symbols). */
#pragma once

#include "refit.h"

typedef struct {
    double likeness, unevenness;
} Colour;

/* The colour of the first `count` symbols of a suppressed frame, less its tag. `rows` has room for that many planar
 * channels. */
static Colour colour_of(const Beams *b, const Frame *frame, const Tag *tag, int count, double dimensions, float *rows) {
    const size_t floats = 2 * b->width, width = padded(b->symbols);
    const float *c = frame->correction, *c_im = c + b->width;
    float waveform[2 * width];
    write_waveform(&tag->numbers.symbols, tag->signs, b->symbols, waveform);
    const double unit = 1 / fmax(norm_squared(waveform, width), 1e-30);
    double energy = 0, freedom = 0;
    for (size_t n = 0; n < (size_t)count; n++) {
        const float *restrict symbol = frame->samples + n * 2 * b->entries;
        float *restrict row = rows + n * floats;
        for (int e = 0; e < b->entries; e++) {
            const float x = symbol[2 * e] * frame->scale, y = symbol[2 * e + 1] * frame->scale;
            row[e] = x * c[e] - y * c_im[e];
            row[b->width + e] = x * c_im[e] + y * c[e];
        }
        add_scaled(row, -tag->numbers.scale * planar_at(waveform, width, n), tag->channel, b->width, row);
        energy += norm_squared(row, b->width);
        freedom += 1 - 1.0 / b->symbols - unit * square_of(planar_at(waveform, width, n));
    }
    const double power = fmax(energy, 1e-30) / fmax(freedom, 1);
    double squares[2] = {0};
    for (size_t i = 0; i < (size_t)count; i++) {
        for (size_t j = 0; j <= i; j++) {
            const double complex shared = times(planar_at(waveform, width, i), conj(planar_at(waveform, width, j)));
            const double complex removed = 1.0 / b->symbols + unit * shared;
            squares[i == j] +=
                square_of(dot(rows + j * floats, rows + i * floats, b->width) / power - (i == j) + removed);
        }
    }
    return (Colour){dimensions * squares[0] / (count * (count - 1) / 2), dimensions * squares[1] / count};
}

/* The search for signs in one frame. Matrices of floats have a padded row for each symbol, and a column for each start.
 */
typedef struct {
    const Tuning *tuning;
    int count, width, taken_count;
    const double *taken; /* (taken_count, symbols) */
    double known_loading, *gram, *known, *inverse;
    float *rows, *matrix, *signs, *products;
} SignSearch;

static void sign_search_allocate(SignSearch *s, const Beams *b, Arena *arena) {
    const size_t count = s->count = b->symbols, width = s->width = padded(b->symbols);
    s->tuning = &b->tuning;
    TAKE(arena, s->gram, count * count);
    TAKE(arena, s->known, count * count);
    TAKE(arena, s->inverse, count * count);
    TAKE(arena, s->rows, 2 * b->entries * (count + width));
    TAKE(arena, s->matrix, count * count);
    TAKE(arena, s->signs, count * width);
    TAKE(arena, s->products, count * width);
}

static int compare_doubles(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double middle_of(const double *values, int count, size_t stride) {
    double sorted[count];
    for (int i = 0; i < count; i++) sorted[i] = values[i * stride];
    qsort(sorted, count, sizeof *sorted, compare_doubles);
    return fmax(sorted[count / 2], 1e-30);
}

/* out (rows, width) = a (rows, inner) times b (inner, width). */
static void real_product(const float *a, size_t rows, size_t inner, const float *b, size_t width, float *out) {
    enum { ROWS = 8 / TILE_VECTORS };
    for (size_t first = 0; first < rows; first += ROWS) {
        for (size_t column = 0; column < width; column += PAD) {
            vec sums[ROWS][TILE_VECTORS] = {{{0}}};
            for (size_t i = 0; i < inner; i++) {
                UNROLL
                for (size_t r = 0; r < ROWS; r++) {
                    const float weight = a[lesser(first + r, rows - 1) * inner + i];
                    UNROLL
                    for (int v = 0; v < TILE_VECTORS; v++)
                        sums[r][v] += weight * load(b + i * width + column + v * LANES);
                }
            }
            for (size_t r = 0; r < ROWS && first + r < rows; r++)
                memcpy(out + (first + r) * width + column, sums[r], sizeof sums[r]);
        }
    }
}

static void find_gram(SignSearch *s, const Beams *b, const float *frame) {
    const size_t count = s->count, floats = 2 * b->entries, each = 2 * b->pilots;
    double totals[count], levels[b->antennas], mean = 0;
    for (size_t n = 0; n < count; n++) totals[n] = energy_of(frame + n * floats, floats);
    const double usual = middle_of(totals, count, 1);
    for (int m = 0; m < b->antennas; m++) {
        levels[m] = 0;
        for (size_t n = 0; n < count; n++)
            levels[m] += energy_of(frame + n * floats + m * each, each) / fmax(totals[n], usual);
        mean += levels[m] / b->antennas;
    }
    float *columns = s->rows + count * floats;
    for (size_t m = 0; m < (size_t)b->antennas; m++) {
        const float factor = 1 / sqrt(fmax(levels[m], 1e-3 * mean + 1e-30));
        for (size_t n = 0; n < count; n++)
            for (size_t i = m * each; i < (m + 1) * each; i++)
                columns[i * s->width + n] = s->rows[n * floats + i] = factor * frame[n * floats + i];
    }
    real_product(s->rows, count, floats, columns, s->width, s->products);
    for (size_t n = 0; n < count; n++) totals[n] = s->products[n * s->width + n];
    const double unit = 1 / middle_of(totals, count, 1);
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < count; j++) {
            s->gram[i * count + j] = unit * s->products[i * s->width + j];
            for (size_t t = 0; t < (size_t)s->taken_count; t++)
                s->known[i * count + j] += s->taken[t * count + i] * s->taken[t * count + j];
        }
    }
}

/* Sets s->inverse to that of the weighted Gram matrix, loaded. Returns the logarithm of its determinant. */
static double invert_loaded(SignSearch *s, const double *weights, double loading) {
    const size_t count = s->count;
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0, at = i * count; j < count; j++, at++)
            s->inverse[at] = s->gram[at] * (weights ? weights[i] * weights[j] : 1) + s->known_loading * s->known[at];
        s->inverse[i * count + i] += loading;
    }
    double pivots[count], log_determinant = 0;
    invert_with_pivots(s->inverse, count, pivots);
    for (size_t n = 0; n < count; n++) log_determinant -= log(pivots[n]);
    return log_determinant;
}

static void propose_signs(SignSearch *s) {
    const size_t count = s->count, width = s->width;
    double weights[count];
    for (size_t n = 0; n < count; n++) weights[n] = 1 / sqrt(fmax(s->gram[n * count + n], 1));
    invert_loaded(s, weights, s->tuning->search_loading);
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0, at = i * count; j < count; j++, at++)
            s->signs[i * width + j] = s->matrix[at] =
                i == j ? 0 : -s->tuning->search_loading * s->inverse[at] - s->known[at];
    for (int step = 0; step < s->tuning->sign_steps; step++) {
        real_product(s->matrix, count, count, s->signs, width, s->products);
        for (size_t start = 0; start < width; start += LANES) {
            vec squares = {0};
            for (size_t at = start; at < count * width; at += width)
                squares += load(s->products + at) * load(s->products + at);
            const vec gain = (float)s->tuning->sign_gain / vsqrt(squares / (float)count + 1e-30f);
            for (size_t at = start; at < count * width; at += width)
                store(s->signs + at, vmax(vmin(gain * load(s->products + at), splat(1)), splat(-1)));
        }
    }
    for (size_t at = 0; at < count * width; at++) s->signs[at] = s->signs[at] < 0 ? -1 : 1;
}

/* Turns over the signs of one start, one at a time, while that lowers their cost, which it returns. `savings` becomes a
 * quarter of what each further flip would save. */
static double descend(const SignSearch *s, size_t start, float *signs, float *savings) {
    const size_t count = s->count;
    float products[count];
    for (size_t n = 0; n < count; n++) {
        signs[n] = s->signs[n * s->width + start];
        products[n] = s->products[n * s->width + start];
    }
    for (int flip = 0;; flip++) {
        double cost = 0;
        size_t best = 0;
        for (size_t n = 0; n < count; n++) {
            cost += signs[n] * products[n];
            savings[n] = signs[n] * products[n] - s->matrix[n * count + n];
            best = savings[n] > savings[best] ? n : best;
        }
        if (!(savings[best] > 0) || flip == s->tuning->sign_flips) return cost;
        signs[best] = -signs[best];
        for (size_t n = 0; n < count; n++) products[n] += 2 * signs[best] * s->matrix[best * count + n];
    }
}

/* The share of the signs' energy that lies along what was taken out, or 1 if they are not believed. */
static double overlap_of(const SignSearch *s, const float *signs) {
    double overlap = 0;
    int reversals = 0;
    for (int t = 0; t < s->taken_count; t++) {
        double along = 0;
        for (int n = 0; n < s->count; n++) along += s->taken[t * s->count + n] * signs[n];
        overlap += along * along / s->count;
    }
    for (int n = 1; n < s->count; n++) reversals += signs[n] != signs[n - 1];
    const Tuning *t = s->tuning;
    return overlap <= pow(t->most_lopsided, 2) && reversals >= t->fewest_reversals * (s->count - 1) ? overlap : 1;
}

/* Writes the posterior means of the likeliest signs, and returns their log Bayes factor. */
static double signs_in_colour(SignSearch *s, const Beams *b, const float *frame, float *soft_signs) {
    const int count = s->count, freedom = count - s->taken_count;
    find_gram(s, b, frame);
    propose_signs(s);
    const double log_determinant =
        invert_loaded(s, NULL, s->tuning->noise_loading) + s->taken_count * log(s->known_loading);
    for (size_t at = 0; at < (size_t)count * count; at++) s->matrix[at] = s->inverse[at];
    real_product(s->matrix, count, count, s->signs, s->width, s->products);
    float signs[count], savings[count];
    double least = INFINITY;
    int best = -1;
    for (int start = 0; start < count; start++) {
        const double cost = descend(s, start, signs, savings), overlap = overlap_of(s, signs);
        if (overlap == 1 || !(cost / (count * (1 - overlap)) < least)) continue;
        least = cost / (count * (1 - overlap));
        best = start;
    }
    memset(soft_signs, 0, count * sizeof *soft_signs);
    if (best < 0) return -INFINITY;
    const double cost = descend(s, best, signs, savings);
    for (int n = 0; n < count; n++)
        soft_signs[n] = signs[n] * tanh(freedom / 4.0 * log(fmax(1 - 4 * savings[n] / cost, 1)));
    return (log_determinant - freedom * log(least)) / 2 - (count - 1) * M_LN2;
}
