"""Share out NumPy's work, which releases the GIL, among the threads of the current fit."""

import numpy as np

from nimsparse.native._pool cimport Job, threads_for

from nimsparse.native._pool import ThreadPool

# Threads that trade the GIL lose more than they gain on arrays shorter than this.
cdef double SHORTEST = 30000


cdef class Calls(Job):
    cdef object function, queue, settings
    cdef dict results, errors

    cdef void run_thread(self, int thread) noexcept nogil:
        with gil:
            place = -1
            try:
                # The pool is busy, so any kernel that is called runs on its caller's thread.
                with ThreadPool(1), np.errstate(**self.settings):
                    for place, item in self.queue:
                        self.results[place] = self.function(item)
                        if self.errors:
                            break
            except BaseException as error:
                self.errors[place] = error


def map_in_threads(function, items, double length):
    """`list(map(function, items))`, with the same first error. Each call works on arrays of about this length."""
    cdef Calls job = Calls()
    items = list(items)
    cdef int n_threads = min(threads_for(length * len(items)), len(items)) if length >= SHORTEST else 1
    if n_threads < 2:
        return list(map(function, items))
    job.function, job.queue, job.settings, job.results, job.errors = function, enumerate(items), np.geterr(), {}, {}
    job.run(n_threads)
    if job.errors:
        raise job.errors[min(job.errors)]
    return [job.results[place] for place in range(len(items))]
