/* Scratch memory that is allocated piece by piece at start-up, and freed all at once. */
#pragma once

#include <stdlib.h>
#include <string.h>

typedef struct {
    void *newest; /* each piece starts with a pointer to the one before */
    int failed;
} Arena;

/* Zeroed, and aligned to a cache line. Pieces are separate so that AddressSanitizer sees their bounds. */
static void *arena_take(Arena *arena, size_t count, size_t size) {
    void *piece;
    if (posix_memalign(&piece, 64, 64 + count * size)) {
        arena->failed = 1;
        return NULL;
    }
    *(void **)piece = arena->newest;
    arena->newest = piece;
    return memset((char *)piece + 64, 0, count * size);
}

#define TAKE(arena, pointer, count) ((pointer) = arena_take(arena, count, sizeof *(pointer)))

static void arena_free(Arena *arena) {
    while (arena->newest) {
        void *piece = arena->newest;
        arena->newest = *(void **)piece;
        free(piece);
    }
}
