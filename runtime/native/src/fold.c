/* Decode, mix and fold raw IQ in one pass over its samples. runtime/iq/folding.py is the reference, and has the
 * formula. */
#include "arena.h"
#include "simd.h"

/* The type of a sample's I or Q. */
enum { PART_INT8 = 0, PART_UINT8 = 1, PART_INT16 = 2, PART_FLOAT = 3 };

typedef struct {
    const float *weights; /* (periods, (re, im)) */
    const float *mixer;   /* (length, (re, im)) */
    int periods;
    int length; /* of a period, in samples */
    int antennas;
} Fold;

typedef struct {
    const Fold *fold;
    /* Each is (length, antennas, (I, Q)): one row's samples, summed with the weights' real or imaginary parts. Keeping
     * the two apart leaves the inner loop with no shuffles. */
    float *by_real, *by_imaginary;
    Arena arena;
} Folder;

typedef struct {
    Folder *folder;
    const void *parts; /* one block: (samples, antennas, (I, Q)) */
    int part_type;
    int samples;
    const int *starts; /* (rows): each row's first sample in the block. A row may begin before it, or end after it */
    int rows;
    float *sums; /* (rows, antennas, length, (re, im)): the block's share is added to them */
} Call;

void fold_destroy(Folder *folder) {
    arena_free(&folder->arena);
    free(folder);
}

/* `fold` must outlive the folder. It needs no threads. Returns NULL when out of memory. */
Folder *fold_create(const Fold *fold, void *pool) {
    Folder *folder = calloc(1, sizeof *folder);
    if (!folder) return NULL;
    folder->fold = fold;
    TAKE(&folder->arena, folder->by_real, (size_t)fold->length * fold->antennas * 2);
    TAKE(&folder->arena, folder->by_imaginary, (size_t)fold->length * fold->antennas * 2);
    if (!folder->arena.failed) return folder;
    fold_destroy(folder);
    return NULL;
}

/* Integers are scaled to +-1. */
INLINE float decoded(const void *parts, ptrdiff_t at, const int part_type) {
    if (part_type == PART_INT8) return ((const int8_t *)parts)[at] * (1.0f / 128);
    if (part_type == PART_UINT8) return (((const uint8_t *)parts)[at] - 128) * (1.0f / 128);
    if (part_type == PART_INT16) return ((const int16_t *)parts)[at] * (1.0f / 32768);
    return ((const float *)parts)[at];
}

/* Sums the periods of the row that begins at sample `start`, as far as the block holds them. */
INLINE void sum_periods(const Call *call, ptrdiff_t start, const int part_type) {
    const Fold *fold = call->folder->fold;
    const ptrdiff_t length = fold->length, parts_a_sample = 2 * fold->antennas;
    float *restrict by_real = call->folder->by_real, *restrict by_imaginary = call->folder->by_imaginary;
    const void *restrict parts = call->parts;
    for (ptrdiff_t period = start < 0 ? -start / length : 0; period < fold->periods; period++) {
        const ptrdiff_t first = start + period * length;
        if (first >= call->samples) break;
        const ptrdiff_t low = first < 0 ? -first : 0;
        const ptrdiff_t high = first + length > call->samples ? call->samples - first : length;
        const float real = fold->weights[2 * period], imaginary = fold->weights[2 * period + 1];
        for (ptrdiff_t i = low * parts_a_sample; i < high * parts_a_sample; i++) {
            const float value = decoded(parts, first * parts_a_sample + i, part_type);
            by_real[i] += real * value;
            by_imaginary[i] += imaginary * value;
        }
    }
}

/* Joins the two halves of the complex products, mixes them, and adds them to one row of sums. */
INLINE void add_row(const Folder *folder, float *restrict sums, const ptrdiff_t antennas) {
    const ptrdiff_t length = folder->fold->length;
    const float *restrict mixer = folder->fold->mixer;
    const float *restrict by_real = folder->by_real, *restrict by_imaginary = folder->by_imaginary;
    for (ptrdiff_t antenna = 0; antenna < antennas; antenna++, sums += 2 * length)
        for (ptrdiff_t i = 0; i < length; i++) {
            const ptrdiff_t at = 2 * (i * antennas + antenna);
            const float re = by_real[at] - by_imaginary[at + 1];
            const float im = by_real[at + 1] + by_imaginary[at];
            sums[2 * i] += re * mixer[2 * i] - im * mixer[2 * i + 1];
            sums[2 * i + 1] += re * mixer[2 * i + 1] + im * mixer[2 * i];
        }
}

void fold_run(const Call *call) {
    const Folder *folder = call->folder;
    const size_t row_floats = (size_t)folder->fold->length * folder->fold->antennas * 2;
    for (int row = 0; row < call->rows; row++) {
        memset(folder->by_real, 0, row_floats * sizeof(float));
        memset(folder->by_imaginary, 0, row_floats * sizeof(float));
        /* The type is turned into a constant here, so that the loop is compiled once for each. */
        switch (call->part_type) {
        case PART_INT8:
            sum_periods(call, call->starts[row], PART_INT8);
            break;
        case PART_UINT8:
            sum_periods(call, call->starts[row], PART_UINT8);
            break;
        case PART_INT16:
            sum_periods(call, call->starts[row], PART_INT16);
            break;
        default:
            sum_periods(call, call->starts[row], PART_FLOAT);
        }
        /* So is a single antenna, whose samples then lie side by side in vectors. */
        if (folder->fold->antennas == 1)
            add_row(folder, call->sums + row * row_floats, 1);
        else
            add_row(folder, call->sums + row * row_floats, folder->fold->antennas);
    }
}

int fold_struct_size(void) { return sizeof(Fold) + sizeof(Call); }
