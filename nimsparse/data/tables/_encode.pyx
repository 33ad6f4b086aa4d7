"""Count and renumber a column's levels, and write a chunk's columns as sparse rows."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t
from libc.stdlib cimport calloc, free

from nimsparse.native._pool cimport Job, threads_for

# Rows whose lengths are summed together, a column at a time, within the first cache.
cdef enum:
    STRETCH = 1024


cdef struct Source:
    const double* numbers
    const int32_t* codes
    const int32_t* features
    uint32_t n_texts
    int32_t feature, gap_feature
    double fill


cdef inline uint32_t place_of(int32_t code, uint32_t n_texts) noexcept nogil:
    # As an unsigned number, the gap's -1 lies beyond every text.
    return min(<uint32_t> code, n_texts)


def count_codes(const int32_t[::1] codes, uint32_t n_texts):
    """The rows of each text, and last those of the gap."""
    cdef int64_t[::1] counts = np.zeros(<int64_t> n_texts + 1, np.int64)
    cdef int64_t i
    with nogil:
        for i in range(codes.shape[0]):
            counts[place_of(codes[i], n_texts)] += 1
    return counts.base


def recode(const int32_t[::1] codes, const uint16_t[::1] table):
    """Each row's entry of the table, which ends in the gap's."""
    cdef uint16_t[::1] recoded = np.empty(codes.shape[0], np.uint16)
    cdef uint32_t n_texts = table.shape[0] - 1
    cdef int64_t i
    with nogil:
        for i in range(codes.shape[0]):
            recoded[i] = table[place_of(codes[i], n_texts)]
    return recoded.base


cdef class Writing(Job):
    """Runs twice: for the lengths of the rows, and once `values` is set for their entries."""

    cdef Source* sources
    cdef int64_t n_columns, n_rows
    cdef int64_t* indptr
    cdef int32_t* indices
    cdef double* values

    def __dealloc__(self):
        free(self.sources)

    cdef void run_thread(self, int thread) noexcept nogil:
        cdef int64_t start = self.n_rows * thread // self.n_threads, stop = self.n_rows * (thread + 1) // self.n_threads
        if self.values != NULL:
            self.write(start, stop)
            return
        while start < stop:
            self.measure(start, min(start + STRETCH, stop))
            start += STRETCH

    cdef void measure(self, int64_t start, int64_t stop) noexcept nogil:
        cdef int64_t i, k, for_gap
        cdef int64_t* lengths = self.indptr + 1
        cdef Source source
        for i in range(start, stop):
            lengths[i] = 0
        for k in range(self.n_columns):
            source = self.sources[k]
            for_gap = (source.fill != 0) + (source.gap_feature >= 0) - 1  # NaN differs from 0 too
            if source.numbers == NULL:
                for i in range(start, stop):
                    lengths[i] += source.features[place_of(source.codes[i], source.n_texts)] >= 0
            else:
                for i in range(start, stop):
                    lengths[i] += (source.numbers[i] != 0) + (source.numbers[i] != source.numbers[i]) * for_gap

    cdef void write(self, int64_t start, int64_t stop) noexcept nogil:
        """A zero is written and then overwritten, which spares a branch that no processor could predict."""
        cdef int64_t i, k, count = self.indptr[start], end = self.indptr[stop], n_columns = self.n_columns
        cdef const Source* source
        cdef int32_t* indices = self.indices
        cdef double* values = self.values
        cdef int32_t feature
        cdef double value
        for i in range(start, stop):
            for k in range(n_columns):
                if count >= end:
                    return
                source = &self.sources[k]
                if source.numbers == NULL:
                    feature = source.features[place_of(source.codes[i], source.n_texts)]
                    indices[count], values[count] = feature, 1
                    count += feature >= 0
                elif source.numbers[i] == source.numbers[i]:
                    value = source.numbers[i]
                    indices[count], values[count] = source.feature, value
                    count += value != 0
                else:
                    indices[count], values[count] = source.feature, source.fill
                    count += source.fill != 0
                    if source.gap_feature >= 0 and count < end:
                        indices[count], values[count] = source.gap_feature, 1
                        count += 1


def write_rows(list columns, int64_t[::1] indptr, int32_t[::1] indices, double[::1] values):
    """Fill indptr[1:] and the entries from indptr[0] on; the columns come in the order of their features.

    A column is (numbers, feature, gap's feature, fill), or (codes, each text's feature and last the gap's).
    A feature of -1 is left out.
    """
    cdef Writing job = Writing()
    cdef const double[::1] numbers
    cdef const int32_t[::1] codes, features
    cdef Source* source
    cdef int64_t i
    job.n_rows, job.n_columns = indptr.shape[0] - 1, len(columns)
    if job.n_rows < 1:
        return
    job.sources, job.indptr = <Source*> calloc(job.n_columns + 1, sizeof(Source)), &indptr[0]
    if job.sources == NULL:
        raise MemoryError
    for i, column in enumerate(columns):
        source = &job.sources[i]
        if len(column[0]) != job.n_rows:
            raise ValueError("the columns differ in length")
        if len(column) == 2:
            codes, features = column
            source.codes, source.features, source.n_texts = &codes[0], &features[0], features.shape[0] - 1
        else:
            numbers, source.feature, source.gap_feature, source.fill = column
            source.numbers = &numbers[0]
    job.run(threads_for(job.n_rows * job.n_columns))
    for i in range(job.n_rows):
        indptr[i + 1] += indptr[i]
    if indptr[0] < 0 or indptr[job.n_rows] > min(indices.shape[0], values.shape[0]):
        raise ValueError("the arrays have no room for the rows")
    if indptr[job.n_rows] > indptr[0]:
        job.indices, job.values = &indices[0], &values[0]
        job.run(job.n_threads)
