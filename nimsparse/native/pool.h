/* Threads that run the threads of one job. A pool lives for one fit, so none is left over at a fork.
 * Which thread runs a thread never changes the result: the caller takes any thread whose worker is late. */
#ifndef NIMSPARSE_POOL_H
#define NIMSPARSE_POOL_H

#include <Python.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

/* A model solve between two jobs mostly takes less than this; waking a sleeper can cost a whole thread. */
#define SPIN_SECONDS 0.02
#define PAUSES_PER_YIELD 512

typedef void (*thread_function)(void *job, int thread);

static _Thread_local void *running_job;

typedef struct {
    _Alignas(64) atomic_int posted;
    pthread_t handle;
    struct Workers *workers;
    int thread;
} Worker;

typedef struct Workers {
    Worker *members;
    int started;
    pid_t owner;
    thread_function function;
    void *job;
    atomic_int unfinished, closing;
    pthread_mutex_t mutex;
    pthread_cond_t wake;
} Workers;

static inline double clock_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* Runs Python's signal handlers; if one raised, the exception stays set for the caller. */
static inline int signal_raised(void) {
    PyGILState_STATE state = PyGILState_Ensure();
    int raised = PyErr_CheckSignals() != 0;
    PyGILState_Release(state);
    return raised;
}

/* A system call in every turn of a wait would slow the thread that shares this one's core. */
static inline void wait_a_turn(unsigned turn) {
    if (turn % PAUSES_PER_YIELD == 0) sched_yield();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

static inline void claim_thread(Worker *worker) {
    if (atomic_exchange(&worker->posted, 0)) {
        worker->workers->function(worker->workers->job, worker->thread);
        atomic_fetch_sub(&worker->workers->unfinished, 1);
    }
}

static inline int is_idle(Worker *worker) {
    return !atomic_load(&worker->posted) && !atomic_load(&worker->workers->closing);
}

static inline void *work(void *argument) {
    Worker *worker = argument;
    Workers *workers = worker->workers;
    while (!atomic_load(&workers->closing)) {
        double give_up = clock_seconds() + SPIN_SECONDS;
        for (unsigned turn = 1; is_idle(worker) && (turn % PAUSES_PER_YIELD || clock_seconds() < give_up); turn++)
            wait_a_turn(turn);
        if (is_idle(worker)) {
            pthread_mutex_lock(&workers->mutex);
            while (is_idle(worker)) pthread_cond_wait(&workers->wake, &workers->mutex);
            pthread_mutex_unlock(&workers->mutex);
        }
        claim_thread(worker);
    }
    return NULL;
}

static inline void wake_workers(Workers *workers) {
    pthread_mutex_lock(&workers->mutex);
    pthread_cond_broadcast(&workers->wake);
    pthread_mutex_unlock(&workers->mutex);
}

/* Worker k serves thread k + 1. If the system refuses a thread, the caller runs that thread. */
static inline Workers *workers_open(int n_workers) {
    Workers *workers = calloc(1, sizeof(Workers));
    if (!workers || posix_memalign((void **)&workers->members, 64, n_workers * sizeof(Worker))) {
        free(workers);
        return NULL;
    }
    workers->owner = getpid();
    pthread_mutex_init(&workers->mutex, NULL);
    pthread_cond_init(&workers->wake, NULL);
    for (int k = 0; k < n_workers; k++) {
        Worker *worker = &workers->members[k];
        atomic_init(&worker->posted, 0);
        worker->workers = workers;
        worker->thread = k + 1;
        if (workers->started == k && !pthread_create(&worker->handle, NULL, work, worker)) workers->started++;
    }
    return workers;
}

static inline void workers_run(Workers *workers, thread_function function, void *job, int n_threads) {
    workers->function = function;
    workers->job = job;
    atomic_store(&workers->unfinished, n_threads - 1);
    for (int k = 0; k < n_threads - 1; k++) atomic_store(&workers->members[k].posted, 1);
    if (workers->owner == getpid()) wake_workers(workers);
    function(job, 0);
    for (int k = 0; k < n_threads - 1; k++) claim_thread(&workers->members[k]);
    for (unsigned turn = 1; atomic_load(&workers->unfinished); turn++) wait_a_turn(turn);
}

static inline void workers_close(Workers *workers) {
    if (workers->owner == getpid()) {
        atomic_store(&workers->closing, 1);
        wake_workers(workers);
        for (int k = 0; k < workers->started; k++) pthread_join(workers->members[k].handle, NULL);
        pthread_mutex_destroy(&workers->mutex);
        pthread_cond_destroy(&workers->wake);
    }
    free(workers->members);
    free(workers);
}

#endif
