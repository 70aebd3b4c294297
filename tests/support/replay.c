/* Runs one recorded call of the kernels, in a build that Python cannot load: sanitised, or for another processor.
 *
 * Standard input is a count, then for each piece of memory its old address, its size, whether it holds pointers,
 * and its bytes. The first piece is the settings and the second the call. Standard output is every piece, after. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DECLARE(kind) void *kind##_create(void *, void *), kind##_destroy(void *)
DECLARE(network);
DECLARE(polish);
DECLARE(suppress);
DECLARE(track);
void *threads_create(int), threads_destroy(void *), network_run(void *), suppress_run(void *), track_run(void *);
int polish_run(void *);

static void polish_run_or_exit(void *call) {
    if (polish_run(call)) exit(3);
}

static const struct {
    const char *name;
    void *(*create)(void *, void *), (*run)(void *), (*destroy)(void *);
} kinds[] = {
    {"network", network_create, network_run, network_destroy},
    {"polish", polish_create, polish_run_or_exit, polish_destroy},
    {"suppress", suppress_create, suppress_run, suppress_destroy},
    {"track", track_create, track_run, track_destroy},
};

int main(int argc, char **argv) {
    uint64_t count;
    if (argc != 3 || !fread(&count, sizeof count, 1, stdin)) return 2;
    struct { uint64_t old, size, has_pointers; } head[count];
    char *piece[count];
    for (uint64_t i = 0; i < count; i++)
        if (!fread(&head[i], sizeof *head, 1, stdin) || !fread(piece[i] = malloc(head[i].size), head[i].size, 1, stdin)) return 2;
    for (uint64_t i = 0; i < count; i++)
        for (uint64_t *word = (uint64_t *)piece[i], n = 0; head[i].has_pointers && n < head[i].size / 8; n++)
            for (uint64_t j = 0; j < count; j++)
                if (word[n] - head[j].old < head[j].size) {
                    word[n] = (uint64_t)piece[j] + (word[n] - head[j].old);
                    break;
                }

    int kind = 0;
    while (strcmp(argv[1], kinds[kind].name)) kind++;
    void *threads = threads_create(atoi(argv[2])), *runner = kinds[kind].create(piece[0], threads);
    *(void **)piece[1] = runner;
    kinds[kind].run(piece[1]);
    kinds[kind].destroy(runner);
    threads_destroy(threads);
    for (uint64_t i = 0; i < count; i++) fwrite(piece[i], head[i].size, 1, stdout), free(piece[i]);
    return 0;
}
