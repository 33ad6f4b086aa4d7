# nimsparse: vectorised
"""The GIL-free LIBSVM parser; the work is in parse_lines.h."""

from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "parse_lines.h" nogil:
    enum:
        C_PADDING "PADDING"
        C_MAX_TOKEN_BYTES "MAX_TOKEN_BYTES"
        MIN_POWER
        MAX_POWER

    ctypedef struct PowerOfTen:
        uint64_t leading
        int shift

    ctypedef struct Rows:
        const unsigned char *text
        double *labels
        double *values
        void *row_ends
        void *columns
        int64_t size, colons, first_entry, base, rows, entries, highest, highest_line, line, offset, index

    PowerOfTen POWERS_OF_TEN[]
    void count_marks(const unsigned char *text, int64_t size, int64_t *lines, int64_t *colons)
    int parse_lines(Rows *out, int wide)

ctypedef fused index_t:
    int32_t
    int64_t

PADDING = C_PADDING
MAX_TOKEN_BYTES = C_MAX_TOKEN_BYTES


cdef fill_powers_of_ten():
    cdef int k
    cdef object power = 1, one = 1
    for k in range(max(<int>MAX_POWER, -<int>MIN_POWER) + 1):
        bits = power.bit_length()
        if k <= MAX_POWER:
            POWERS_OF_TEN[k - MIN_POWER] = PowerOfTen((power << 64) >> bits, bits - 64)
        if 0 < k <= -MIN_POWER:
            POWERS_OF_TEN[-k - MIN_POWER] = PowerOfTen((one << (bits + 63)) // power, -bits - 63)
        power *= 10


fill_powers_of_ten()


def count(const unsigned char[::1] text, int64_t size):
    """The lines and the colons in text[:size], which bound its rows and its entries."""
    cdef int64_t lines = 0, colons = 0
    if not 0 <= size <= text.shape[0]:
        raise ValueError("size lies outside the text")
    if size:
        with nogil:
            count_marks(&text[0], size, &lines, &colons)
    return lines, colons


def parse(
    const unsigned char[::1] text,
    int64_t size,
    int64_t base,
    int64_t first_entry,
    double[::1] labels_out,
    index_t[::1] row_ends_out,
    index_t[::1] columns_out,
    double[::1] values_out,
):
    """Parse text[:size] into arrays at least as long as `count` says; returns the fields of `Outcome`."""
    cdef Rows out
    cdef int status
    if not 0 < size <= text.shape[0] - C_PADDING or text[size - 1] not in b"\r\n":
        raise ValueError("the text must be whole lines followed by padding")
    out.labels, out.row_ends = &labels_out[0], &row_ends_out[0]
    out.values = &values_out[0] if values_out.shape[0] else NULL
    out.columns = &columns_out[0] if columns_out.shape[0] else NULL
    out.text, out.size, out.colons = &text[0], size, values_out.shape[0]
    out.first_entry, out.base = first_entry, base
    with nogil:
        status = parse_lines(&out, index_t is int64_t)
    return status, out.rows, out.entries, out.highest, out.highest_line, out.line, out.offset, out.index
