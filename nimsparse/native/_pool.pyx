"""Run a kernel's threads on the threads of the current fit, without the GIL."""

import threading

from cpython.exc cimport PyErr_Occurred


cdef extern from "pool.h" nogil:
    ctypedef struct Workers:
        pass
    Workers* workers_open(int n_workers)
    void workers_run(Workers* workers, void (*function)(void*, int) noexcept nogil, void* job, int n_threads)
    void workers_close(Workers* workers)
    void* running_job
    double clock_seconds()
    bint signal_raised()

# About 15 us of work: a thread with less costs more to hand over than it saves.
cdef double OPERATIONS_PER_THREAD = 15000
# Starting and joining a thread costs about this many, so jobs run in turn until they would have saved that.
cdef double OPERATIONS_PER_START = 500000
cdef double POLL_SECONDS = 0.1

cdef object local = threading.local()


cdef class ThreadPool:
    """Within `with ThreadPool(n):` this thread's kernels use up to n threads, started when first needed."""

    cdef Workers* workers
    cdef readonly int size
    cdef object outer
    cdef double offered

    def __init__(self, int size):
        self.size = size

    def __enter__(self):
        self.outer = getattr(local, "pool", None)
        local.pool = self
        return self

    def __exit__(self, *_):
        local.pool = self.outer
        if self.workers != NULL:
            with nogil:
                workers_close(self.workers)
            self.workers = NULL
        raise_deferred()


def pool_size():
    pool = getattr(local, "pool", None)
    return 1 if pool is None else pool.size


cpdef int threads_for(double operations) except -1:
    """How many threads a job of about this many simple operations is worth."""
    cdef ThreadPool pool = getattr(local, "pool", None)
    if pool is None or not operations >= 2 * OPERATIONS_PER_THREAD:
        return 1
    pool.offered += operations
    return <int>min(<double>pool.size, operations / OPERATIONS_PER_THREAD)


cdef void enter_thread(void* job, int thread) noexcept nogil:
    global running_job
    cdef void* outer = running_job
    running_job = job
    (<Job>job).run_thread(thread)
    running_job = outer


cdef int defer_failure(error) except -1:
    """Keep an exception that a kernel cannot pass on. It stops the running job, and is raised when that ends."""
    if running_job == NULL:
        vars(local).setdefault("failure", error)
    elif (<Job>running_job).failure is None:
        (<Job>running_job).failure, (<Job>running_job).interrupted = error, True
    return 0


cdef int raise_deferred() except -1:
    """Raise what this thread deferred outside any job."""
    error = vars(local).pop("failure", None)
    if error is not None:
        raise error
    return 0


cdef class Job:
    """Work split into threads. Subclasses write `run_thread` and ask `should_stop` in their long loops."""

    cdef void run_thread(self, int thread) noexcept nogil:
        pass

    cdef bint should_stop(self, int thread) noexcept nogil:
        # Thread 0 always runs on the calling thread, the only one that may handle signals.
        if thread == 0 and not self.interrupted and clock_seconds() > self.next_poll:
            if signal_raised():
                self.interrupted = True
            self.next_poll = clock_seconds() + POLL_SECONDS
        return self.interrupted

    cdef int run(self, int n_threads) except -1:
        cdef ThreadPool pool = getattr(local, "pool", None)
        cdef int thread
        self.n_threads = n_threads
        self.interrupted = False
        self.next_poll = clock_seconds() + POLL_SECONDS
        if n_threads > 1 and pool is not None and n_threads <= pool.size and pool.offered >= OPERATIONS_PER_START:
            if pool.workers == NULL:
                pool.workers = workers_open(pool.size - 1)
                if pool.workers == NULL:
                    raise MemoryError("no memory for a pool of threads")
            with nogil:
                workers_run(pool.workers, enter_thread, <void*>self, n_threads)
        else:
            with nogil:
                for thread in range(n_threads):
                    enter_thread(<void*>self, thread)
        if PyErr_Occurred() != NULL:
            return -1
        if self.failure is not None:
            error, self.failure = self.failure, None
            raise error
        return 0
