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
DECLARE(separate);
DECLARE(locate);
DECLARE(suppress);
DECLARE(track);
DECLARE(int8);
DECLARE(fold);
void *threads_create(int), threads_destroy(void *), network_run(void *), suppress_run(void *), track_run(void *);
void fold_run(void *);
int acquire_run(void *), refit_run(void *), cancel_run(void *), nearby_run(void *), nulls_run(void *);
int signs_run(void *), locate_run(void *), int8_run(void *);

/* An entry point either cannot fail, or returns whether it did. */
static const struct {
    const char *name;
    void *(*create)(void *, void *), (*destroy)(void *), (*run)(void *);
    int (*attempt)(void *);
} kinds[] = {
    {"network", network_create, network_destroy, network_run},
    {"suppress", suppress_create, suppress_destroy, suppress_run},
    {"track", track_create, track_destroy, track_run},
    {"fold", fold_create, fold_destroy, fold_run},
    {"acquire", separate_create, separate_destroy, .attempt = acquire_run},
    {"refit", separate_create, separate_destroy, .attempt = refit_run},
    {"cancel", separate_create, separate_destroy, .attempt = cancel_run},
    {"nearby", separate_create, separate_destroy, .attempt = nearby_run},
    {"nulls", separate_create, separate_destroy, .attempt = nulls_run},
    {"signs", separate_create, separate_destroy, .attempt = signs_run},
    {"locate", locate_create, locate_destroy, .attempt = locate_run},
    {"int8", int8_create, int8_destroy, .attempt = int8_run},
};

int main(int argc, char **argv) {
    uint64_t count;
    if (argc != 3 || !fread(&count, sizeof count, 1, stdin)) return 2;
    struct { uint64_t old, size, has_pointers; } head[count];
    char *piece[count];
    for (uint64_t i = 0; i < count; i++)
        if (!fread(&head[i], sizeof *head, 1, stdin) || fread(piece[i] = malloc(head[i].size), 1, head[i].size, stdin) < head[i].size) return 2;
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
    if (kinds[kind].run) kinds[kind].run(piece[1]);
    else if (kinds[kind].attempt(piece[1])) return 3;
    kinds[kind].destroy(runner);
    threads_destroy(threads);
    for (uint64_t i = 0; i < count; i++) fwrite(piece[i], head[i].size, 1, stdout), free(piece[i]);
    return 0;
}
