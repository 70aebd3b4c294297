/* Starting and stopping the worker threads of pool.h. */
#define _GNU_SOURCE
#include "pool.h"

#if defined(__linux__)
int current_core(void) { return sched_getcpu(); }

/* Linux may wake a worker on the core that woke it, above all in a virtual machine, and be slow to part the two. They
 * then take turns at every barrier. So the worker moves itself, by forbidding that core for a moment. */
static void leave_callers_core(const Pool *pool) {
    const int core = current_core();
    cpu_set_t allowed;
    if (core < 0 || core != pool->caller_core || sched_getaffinity(0, sizeof allowed, &allowed)) return;
    cpu_set_t others = allowed;
    CPU_CLR(core, &others);
    if (sched_setaffinity(0, sizeof others, &others) == 0) sched_setaffinity(0, sizeof allowed, &allowed);
}
#else
int current_core(void) { return -1; }
static void leave_callers_core(const Pool *pool) {}
#endif

static void *pool_worker(void *argument) {
    Pool *pool = argument;
    int rank = atomic_fetch_add(&pool->ranks_taken, 1);
    flush_denormals();
    for (unsigned done = 0;; done++) {
        for (double end = seconds_now() + LINGER_SECONDS; pool->jobs_posted == done && seconds_now() < end;)
            for (int i = 0; i < PAUSES && pool->jobs_posted == done; i++) relax();
        pthread_mutex_lock(&pool->lock);
        while (pool->jobs_posted == done) pthread_cond_wait(&pool->wake, &pool->lock);
        Job *job = pool->job;
        Team team = {pool, rank, pool->size};
        pthread_mutex_unlock(&pool->lock);
        if (!job) return NULL;
        leave_callers_core(pool);
        job(pool->argument, team);
        barrier(team);
    }
}

void threads_destroy(Pool *pool) {
    if (pool->owner == getpid()) {
        pool_post(pool, NULL, NULL);
        for (int i = 1; i < pool->size; i++) pthread_join(pool->threads[i], NULL);
        pthread_mutex_destroy(&pool->lock);
        pthread_cond_destroy(&pool->wake);
    }
    free(pool);
}

/* A pool of `size` threads, counting the caller. NULL if they cannot all start. */
Pool *threads_create(int size) {
    Pool *pool = calloc(1, sizeof *pool + size * sizeof(pthread_t));
    if (!pool) return NULL;
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->wake, NULL);
    pool->owner = getpid();
    pool->credit_seconds = MOST_CREDIT_SECONDS;
    pool->ranks_taken = pool->size = 1;
    sigset_t all, before; /* signals belong to the interpreter's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (pool->size < size && !pthread_create(&pool->threads[pool->size], NULL, pool_worker, pool)) pool->size++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (pool->size == size) return pool;
    threads_destroy(pool);
    return NULL;
}

typedef struct {
    char *to;
    const char *from;
    size_t frame_bytes;
    int frames;
} Copy;

/* The copy is read next by a GPU, so it is written past the cache where the processor can do that. */
static void copy_job(void *argument, Team team) {
    const Copy *copy = argument;
    for (size_t i; (i = take_item(team)) < (size_t)copy->frames;) {
        char *to = copy->to + i * copy->frame_bytes;
        const char *from = copy->from + i * copy->frame_bytes;
        size_t done = 0;
#if defined(__x86_64__)
        for (; (uintptr_t)to % 16 == 0 && done + 64 <= copy->frame_bytes; done += 64)
            UNROLL for (int at = 0; at < 64; at += 16) _mm_stream_si128((__m128i *)(to + done + at), _mm_loadu_si128((const __m128i *)(from + done + at)));
        _mm_sfence();
#endif
        memcpy(to + done, from + done, copy->frame_bytes - done);
    }
}

/* With no pool, the caller copies alone. */
void threads_copy(Pool *pool, void *to, const void *from, size_t frame_bytes, int frames) {
    Copy copy = {to, from, frame_bytes, frames};
    if (pool) pool_run(pool, copy_job, &copy, frames);
    else copy_job(&copy, (Team){&(Pool){.size = 1}, 0, 1});
}
