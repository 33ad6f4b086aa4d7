"""Write a chunk's columns as sparse rows."""

from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.stdlib cimport calloc, free


cdef struct Source:
    const double* numbers
    const int32_t* codes
    const int32_t* features
    uint32_t n_texts
    int32_t feature, gap_feature
    double fill


def write_rows(list columns, int64_t[::1] indptr, int32_t[::1] indices, double[::1] values):
    """Fill indptr[1:] and the entries from indptr[0] on; the columns come in the order of their features.

    A column is (numbers, feature, gap's feature, fill), or (codes, each text's feature and last the gap's).
    A feature of -1 is left out. The arrays need room for one entry beyond the most that the rows can have.
    """
    cdef int64_t i, k, n_rows = indptr.shape[0] - 1, n_columns = len(columns), count = indptr[0], most = 0
    cdef const double[::1] numbers
    cdef const int32_t[::1] codes, features
    cdef const Source* source
    cdef double value
    cdef Source* sources = <Source*> calloc(n_columns + 1, sizeof(Source))
    if sources == NULL:
        raise MemoryError
    try:
        for k, column in enumerate(columns if n_rows else []):
            if len(column[0]) != n_rows:
                raise ValueError("the columns differ in length")
            if len(column) == 2:
                codes, features = column
                sources[k].codes, sources[k].features = &codes[0], &features[0]
                sources[k].n_texts = features.shape[0] - 1
            else:
                numbers, sources[k].feature, sources[k].gap_feature, sources[k].fill = column
                sources[k].numbers = &numbers[0]
            most += 1 + (len(column) > 2 and sources[k].gap_feature >= 0)
        if count < 0 or min(indices.shape[0], values.shape[0]) <= count + most * n_rows:
            raise ValueError("the arrays have no room for the rows")
        with nogil:
            for i in range(n_rows):
                for k in range(n_columns):
                    source = &sources[k]
                    if source.numbers == NULL:
                        # As an unsigned number, the gap's -1 lies beyond every text.
                        indices[count] = source.features[min(<uint32_t> source.codes[i], source.n_texts)]
                        values[count] = 1
                        count += indices[count] >= 0
                        continue
                    value = source.numbers[i]
                    indices[count], values[count] = source.feature, value if value == value else source.fill
                    count += values[count] != 0
                    if value != value and source.gap_feature >= 0:
                        indices[count], values[count] = source.gap_feature, 1
                        count += 1
                indptr[i + 1] = count
    finally:
        free(sources)
