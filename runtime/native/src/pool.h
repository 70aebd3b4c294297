/* Worker threads that sleep soon after a call, and meet at spinning barriers within one. */
#pragma once

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "simd.h"

/* A worker stays awake this long after a job. Waking it costs about as much, and the polish follows sooner. */
#define LINGER_SECONDS 200e-6
#define MOST_ITEMS 1024 /* in one shared loop: no scene has more symbols, or lattice rows */
/* A call of fewer frames than this for each thread meets at barriers all the way through. */
#define FEW_FRAMES 4
#define STALL_SECONDS 0.6e-3
#define RECENT_CALLS 24
/* Sharing may lose this share of its time to stalls, and may save up this much of that allowance. */
#define STALL_ALLOWANCE 0.25
#define MOST_CREDIT_SECONDS 6e-3
/* A waiting thread pauses this often between calls to the system, which slow a thread that shares its core. */
#define PAUSES 128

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
    /* On a busy host: see `note_stall`. */
    unsigned calls_to_watch;
    double credit_seconds, alone_until, alone_seconds;
    atomic_int caller_core; /* see `leave_callers_core` */
    atomic_uint jobs_posted;
    Job *job; /* NULL tells the workers to leave */
    void *argument;
    Job *pass; /* see `lead_pass` */
    void *pass_argument;
    atomic_int ranks_taken, next_item, arrived;
    atomic_uint barriers_passed;
    char apart[128];                /* keeps the claims off the cache line that every thread reads */
    atomic_uint claims[MOST_ITEMS]; /* one more than barriers_passed, once an item is taken */
    pthread_t threads[];
};

static const Team ALONE = {NULL, 0, 1};

/* This thread's part of `count` items is [share_start, share_end). */
INLINE int share_start(Team team, int count) { return (int)((int64_t)count * team.rank / team.size); }
INLINE int share_end(Team team, int count) { return (int)((int64_t)count * (team.rank + 1) / team.size); }

/* The next item for whichever thread asks first, counting from 0 in each job. */
INLINE int take_item(Team team) { return atomic_fetch_add(&team.pool->next_item, 1); }

/* A thread works forwards through its own part, then backwards through its neighbour's until they meet.
 * So data mostly stays with one core, and a slow core holds nobody up. Returns -1 at the end. */
INLINE int next_shared(Team team, int count, int taken) {
    if (team.size == 1) return taken < count ? taken : -1;
    int item = share_start(team, count) + taken;
    if (item >= share_end(team, count)) {
        Team other = {team.pool, (team.rank + 1) % team.size, team.size};
        item = share_end(other, count) - 1 - (item - share_end(team, count));
        if (item < share_start(other, count)) return -1;
    }
    unsigned claim = atomic_load(&team.pool->barriers_passed) + 1;
    return atomic_exchange(&team.pool->claims[item], claim) == claim ? -1 : item;
}

/* A loop that the team shares. There must be a barrier between one such loop and the next. */
#define FOR_SHARED(item, team, count) for (int taken_ = 0, item; (item = next_shared(team, count, taken_)) >= 0; taken_++)

INLINE double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

INLINE void relax(void) {
#if defined(__x86_64__)
    _mm_pause();
#endif
}

/* One turn of a wait for another thread, after `spins` earlier ones. */
INLINE void spin(unsigned spins) {
    if (spins > 500 && spins % PAUSES == 0) sched_yield(); /* the thread we wait for may need this core */
    relax();
}

static inline void barrier(Team team) {
    if (team.size == 1) return;
    Pool *pool = team.pool;
    unsigned passed = atomic_load(&pool->barriers_passed);
    if (atomic_fetch_add(&pool->arrived, 1) == team.size - 1) {
        atomic_store(&pool->arrived, 0);
        atomic_fetch_add(&pool->barriers_passed, 1);
        return;
    }
    for (unsigned spins = 0; atomic_load(&pool->barriers_passed) == passed; spins++) spin(spins);
}

/* Within a job, the first thread may lead: it works alone, and has the whole team run a pass now and then. The others
 * wait in `help_leader`, until a NULL pass lets them go. */
static inline void lead_pass(Team team, Job *pass, void *argument) {
    if (team.size > 1) {
        team.pool->pass = pass;
        team.pool->pass_argument = argument;
    }
    barrier(team);
    if (pass) pass(argument, team);
    barrier(team);
}

static inline void help_leader(Team team) {
    Job *pass;
    do {
        barrier(team);
        pass = team.pool->pass;
        if (pass) pass(team.pool->pass_argument, team);
        barrier(team);
    } while (pass);
}

int current_core(void);

static inline void pool_post(Pool *pool, Job *job, void *argument) {
    pool->caller_core = current_core();
    pthread_mutex_lock(&pool->lock);
    pool->job = job;
    pool->argument = argument;
    pool->jobs_posted++;
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_broadcast(&pool->wake);
}

/* The processor time that the pool's threads have had, the caller included. */
static inline double pool_seconds(const Pool *pool) {
    double seconds = 0;
    for (int i = 0; i < pool->size; i++) {
        clockid_t clock;
        struct timespec used;
        if (pthread_getcpuclockid(i ? pool->threads[i] : pthread_self(), &clock) || clock_gettime(clock, &used)) continue;
        seconds += used.tv_sec + 1e-9 * used.tv_nsec;
    }
    return seconds;
}

/* When another process has one of our cores, every thread waits at a barrier for the one that is not running, and the
 * caller is faster alone. But an idle host has its hiccups too. So a token bucket tells them apart: a call that does not
 * stall earns credit, and a stall spends what it lost. When the credit runs out, the caller works alone for a while.
 * That is four times as long as the last time, unless the bucket has been full since. */
static inline void note_stall(Pool *pool, double taken_seconds, double lost_seconds, double now) {
    if (lost_seconds < STALL_SECONDS) {
        pool->credit_seconds = fmin(pool->credit_seconds + STALL_ALLOWANCE * taken_seconds, MOST_CREDIT_SECONDS);
        if (pool->credit_seconds == MOST_CREDIT_SECONDS) pool->alone_seconds = 0;
        return;
    }
    pool->credit_seconds -= lost_seconds;
    if (pool->credit_seconds >= 0) return;
    pool->credit_seconds = 0;
    pool->alone_seconds = fmin(fmax(4 * pool->alone_seconds, 0.008), 8);
    pool->alone_until = now + pool->alone_seconds;
}

/* Run `job`, which is of `frames` frames, on every thread. A forked child has no workers, so it works alone. */
static inline void pool_run(Pool *pool, Job *job, void *argument, int frames) {
    const double start = seconds_now();
    const int brief = frames < FEW_FRAMES * pool->size;
    Team team = {pool, 0, pool->owner != getpid() || (brief && start < pool->alone_until) ? 1 : pool->size};
    /* Reading the threads' clocks takes system calls, so that is done only after a call long enough to have stalled. */
    const int shared = brief && team.size > 1, watched = shared && pool->calls_to_watch;
    const double used = watched ? pool_seconds(pool) : 0;
    uint64_t mode = flush_denormals();
    atomic_store(&pool->next_item, 0);
    if (team.size > 1) pool_post(pool, job, argument);
    job(argument, team);
    barrier(team);
    restore_float_mode(mode);
    if (!shared) return;
    const double end = seconds_now(), taken = end - start;
    const int slow = taken > STALL_SECONDS;
    pool->calls_to_watch = slow ? RECENT_CALLS : pool->calls_to_watch - watched;
    note_stall(pool, taken, watched && slow ? (team.size - 0.1) * taken - (pool_seconds(pool) - used) : 0, end);
}
