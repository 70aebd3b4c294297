/* Worker threads that sleep between calls, and meet at spinning barriers within one. */
#pragma once

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "simd.h"

typedef struct Pool Pool;

/* The threads that share one piece of work. */
typedef struct {
    Pool *pool;
    int rank, size;
} Team;

typedef void Job(void *argument, Team team);

struct Pool {
    pthread_mutex_t lock;
    pthread_cond_t wake;
    pid_t owner;
    int size;
    unsigned jobs_posted;
    Job *job; /* NULL tells the workers to leave */
    void *argument;
    atomic_int ranks_taken, next_item, arrived;
    atomic_uint barriers_passed;
    pthread_t threads[];
};

static const Team ALONE = {NULL, 0, 1};

/* This thread's part of `count` items is [share_start, share_end). */
INLINE int share_start(Team team, int count) { return (int)((int64_t)count * team.rank / team.size); }
INLINE int share_end(Team team, int count) { return (int)((int64_t)count * (team.rank + 1) / team.size); }

/* The next item for whichever thread asks first, counting from 0 in each job. */
INLINE int take_item(Team team) { return atomic_fetch_add(&team.pool->next_item, 1); }

static void barrier(Team team) {
    if (team.size == 1) return;
    Pool *pool = team.pool;
    unsigned passed = atomic_load(&pool->barriers_passed);
    if (atomic_fetch_add(&pool->arrived, 1) == team.size - 1) {
        atomic_store(&pool->arrived, 0);
        atomic_fetch_add(&pool->barriers_passed, 1);
        return;
    }
    for (unsigned spins = 0; atomic_load(&pool->barriers_passed) == passed; spins++) {
        if (spins > 500) sched_yield(); /* the thread we wait for may need this core */
#if defined(__x86_64__)
        _mm_pause();
#endif
    }
}

static void *pool_worker(void *argument) {
    Pool *pool = argument;
    int rank = atomic_fetch_add(&pool->ranks_taken, 1);
    flush_denormals();
    for (unsigned done = 0;; done++) {
        pthread_mutex_lock(&pool->lock);
        while (pool->jobs_posted == done) pthread_cond_wait(&pool->wake, &pool->lock);
        Job *job = pool->job;
        Team team = {pool, rank, pool->size};
        pthread_mutex_unlock(&pool->lock);
        if (!job) return NULL;
        job(pool->argument, team);
        barrier(team);
    }
}

static void pool_post(Pool *pool, Job *job, void *argument) {
    pthread_mutex_lock(&pool->lock);
    pool->job = job;
    pool->argument = argument;
    pool->jobs_posted++;
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_broadcast(&pool->wake);
}

static void pool_destroy(Pool *pool) {
    if (pool->owner == getpid()) {
        pool_post(pool, NULL, NULL);
        for (int i = 1; i < pool->size; i++) pthread_join(pool->threads[i], NULL);
        pthread_mutex_destroy(&pool->lock);
        pthread_cond_destroy(&pool->wake);
    }
    free(pool);
}

/* A pool of `size` threads, counting the caller. NULL if they cannot all start. */
static Pool *pool_create(int size) {
    Pool *pool = calloc(1, sizeof *pool + size * sizeof(pthread_t));
    if (!pool) return NULL;
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->wake, NULL);
    pool->owner = getpid();
    pool->ranks_taken = pool->size = 1;
    sigset_t all, before; /* signals belong to the interpreter's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (pool->size < size && !pthread_create(&pool->threads[pool->size], NULL, pool_worker, pool)) pool->size++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (pool->size == size) return pool;
    pool_destroy(pool);
    return NULL;
}

/* Run `job` on every thread, or on the caller only. A forked child has no workers, so it works alone. */
static void pool_run(Pool *pool, Job *job, void *argument, int use_workers) {
    Team team = {pool, 0, use_workers && pool->owner == getpid() ? pool->size : 1};
    uint64_t mode = flush_denormals();
    atomic_store(&pool->next_item, 0);
    if (team.size > 1) pool_post(pool, job, argument);
    job(argument, team);
    barrier(team);
    restore_float_mode(mode);
}
