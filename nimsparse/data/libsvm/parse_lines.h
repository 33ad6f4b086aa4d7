/* Whole lines of LIBSVM text to CSR rows. The text ends in CR or LF, and PADDING readable bytes follow it. */
#ifndef NIMSPARSE_PARSE_LINES_H
#define NIMSPARSE_PARSE_LINES_H

#include "parse_decimal.h"
#if defined(__AVX2__) && defined(__FMA__) && defined(__BMI2__)
#define DECODES_AHEAD
#include "parse_ahead.h"
#endif

/* The scan for colons may pass the end by 63 bytes, and 33 are read after a colon. */
enum { PADDING = 128 };
enum { PARSED, BAD_TOKEN, REPEATED_INDEX, INDEX_ZERO, NEEDS_64_BITS };

typedef struct {
    /* Given: the text, and room for one row a line and one entry a colon. */
    const unsigned char *text;
    double *labels, *values;
    void *row_ends, *columns;
    int64_t size, colons, first_entry, base;
    /* Found. Lines count from 0; after a fault, `line` and `offset` say where the parser stopped. */
    int64_t rows, entries, highest, highest_line, line, offset, index;
#ifdef DECODES_AHEAD
    Ahead ahead;
#endif
} Rows;

#if defined(__AVX512BW__)
typedef unsigned char Bytes __attribute__((vector_size(64), aligned(1), may_alias));
#elif defined(__AVX2__)
typedef unsigned char Bytes __attribute__((vector_size(32), aligned(1), may_alias));
#else
typedef unsigned char Bytes __attribute__((vector_size(16), aligned(1), may_alias));
#endif

/* Count the lines (LF, CRLF or CR) and the colons. */
static void count_marks(const unsigned char *text, int64_t size, int64_t *lines, int64_t *colons) {
    const int64_t width = sizeof(Bytes);
    int64_t at = 0, line_total = 0, colon_total = 0;
    while (at + width < size) {
        Bytes line_counts = {0}, colon_counts = {0};
        for (int step = 0; step < UINT8_MAX && at + width < size; step++, at += width) {
            const Bytes here = *(const Bytes *)(text + at), next = *(const Bytes *)(text + at + 1);
            line_counts -= (Bytes)((here == '\n') | ((here == '\r') & (next != '\n')));
            colon_counts -= (Bytes)(here == ':');
        }
        for (int lane = 0; lane < width; lane++) {
            line_total += line_counts[lane];
            colon_total += colon_counts[lane];
        }
    }
    for (; at < size; at++) {
        line_total += text[at] == '\n' || (text[at] == '\r' && (at + 1 == size || text[at + 1] != '\n'));
        colon_total += text[at] == ':';
    }
    *lines = line_total;
    *colons = colon_total;
}

INLINE int is_blank(unsigned char byte) { return byte == ' ' || byte == '\t' || byte == '\v' || byte == '\f'; }
INLINE int is_line_end(unsigned char byte) { return byte == '\n' || byte == '\r'; }
INLINE int ends_row(unsigned char byte) { return is_line_end(byte) || byte == '#'; }

INLINE int is_whole_token(const unsigned char *start, const unsigned char *end) {
    return end && (is_blank(*end) || ends_row(*end)) && end - start <= MAX_TOKEN_BYTES;
}

INLINE int64_t load(const void *array, int64_t at, int wide) {
    return wide ? ((const int64_t *)array)[at] : ((const int32_t *)array)[at];
}

INLINE void store(void *array, int64_t at, int64_t number, int wide) {
    if (wide) ((int64_t *)array)[at] = number;
    else ((int32_t *)array)[at] = (int32_t)number;
}

/* Read any `index:value` and return the byte after it, or NULL. */
INLINE const unsigned char *parse_pair(const unsigned char *p, uint64_t *index, double *value) {
    p += *p == '+';
    const unsigned char *digits = p;
    *index = 0;
    p = take_digits(p, index);
    if (UNLIKELY(p == digits || *p != ':')) return NULL;
    if (UNLIKELY(p - digits >= MAX_SIGNIFICAND_DIGITS)) {
        while (*digits == '0') digits++;
        if (p - digits > MAX_SIGNIFICAND_DIGITS || *index > INT64_MAX) return NULL;
    }
    return parse_decimal(p + 1, value);
}

static const unsigned char *skip_query_id(const unsigned char *p) {
    p += 4;
    p += *p == '-' || *p == '+';
    if (!is_digit(*p)) return NULL;
    while (is_digit(*p)) p++;
    return p;
}

/* Shell sort: it moves both arrays in place, and is quick on rows of any real length. */
static void sort_row(void *columns, double *values, int64_t start, int64_t stop, int wide) {
    for (int64_t gap = stop - start; gap > 1;) {
        gap = gap < 12 ? 1 : (gap * 4 / 11) | 1;
        for (int64_t next = start + gap; next < stop; next++) {
            const int64_t column = load(columns, next, wide);
            const double value = values[next];
            int64_t at = next;
            for (; at - gap >= start && load(columns, at - gap, wide) > column; at -= gap) {
                store(columns, at, load(columns, at - gap, wide), wide);
                values[at] = values[at - gap];
            }
            store(columns, at, column, wide);
            values[at] = value;
        }
    }
}

static int64_t drop_zeros(void *columns, double *values, int64_t start, int64_t stop, int wide) {
    int64_t kept = start;
    for (int64_t at = start; at < stop; at++) {
        const double value = values[at];
        store(columns, kept, load(columns, at, wide), wide);
        values[kept] = value;
        kept += value != 0;
    }
    return kept;
}

/* Read the pairs after a label, and leave `cursor` at the end of the row or on the token at fault.
   `untidy` is set if they are out of order or hold a zero. */
INLINE int parse_pairs(const unsigned char **cursor, Rows *out, int *untidy, const int wide) {
    const unsigned char *p = *cursor;
    void *const columns = out->columns;
    double *const values = out->values;
    const int64_t base = out->base;
    int64_t entries = out->entries, previous = -1;
    int status = PARSED;
    for (;;) {
        while (is_blank(*p)) p++;
        if (ends_row(*p)) break;
#ifdef DECODES_AHEAD
        Ahead *const ahead = &out->ahead;
        const int64_t run = find_run(ahead, out->text, p - out->text, out->size, base, wide);
        /* The room past this text's last entry belongs to another thread. */
        if (run && entries + run + LANES <= out->colons) {
            *untidy |= ahead->columns[ahead->next] <= previous;
            *untidy |= copy_run(ahead, run, columns, values, entries, wide);
            entries += run;
            previous = ahead->columns[ahead->next - 1];
            p = out->text + ahead->ends[ahead->next - 1];
            continue;
        }
#endif
        uint64_t index = 0;
        double value = 0;
        const int is_query = UNLIKELY(*p == 'q') && !memcmp(p, "qid:", 4);
        const unsigned char *const end = is_query ? skip_query_id(p) : parse_pair(p, &index, &value);
        if (UNLIKELY(!is_whole_token(p, end))) {
            status = BAD_TOKEN;
            break;
        }
        if (is_query) {
            p = end;
            continue;
        }
        const int64_t column = (int64_t)index - base;
        if (UNLIKELY(wide ? column < 0 : (uint64_t)column >= INT32_MAX)) {
            status = column < 0 ? INDEX_ZERO : NEEDS_64_BITS;
            break;
        }
        if (UNLIKELY(column <= previous || value == 0)) *untidy = 1;
        store(columns, entries, column, wide);
        values[entries++] = value;
        previous = column;
        p = end;
    }
    *cursor = p;
    out->entries = entries;
    return status;
}

INLINE const unsigned char *parse_label(const unsigned char *p, double *label) {
    const int negative = *p == '-';
    const unsigned char *const digit = p + (negative | (*p == '+'));
    if (!is_digit(digit[0]) || digit[1] != ' ') return parse_decimal(p, label);
    *label = copysign(*digit - '0', -negative);
    return digit + 1;
}

INLINE int parse_row(const unsigned char **cursor, Rows *out, const int wide) {
    const unsigned char *const label_end = parse_label(*cursor, &out->labels[out->rows]);
    if (UNLIKELY(!is_whole_token(*cursor, label_end))) return BAD_TOKEN;
    *cursor = label_end;
    const int64_t start = out->entries;
    int untidy = 0;
    const int status = parse_pairs(cursor, out, &untidy, wide);
    if (UNLIKELY(status != PARSED)) return status;
    if (untidy) {
        int64_t at = start + 1;
        while (at < out->entries && load(out->columns, at - 1, wide) < load(out->columns, at, wide)) at++;
        if (at < out->entries) sort_row(out->columns, out->values, start, out->entries, wide);
        for (at = at < out->entries ? start + 1 : at; at < out->entries; at++) {
            out->index = load(out->columns, at, wide) + out->base;
            if (load(out->columns, at - 1, wide) + out->base == out->index) return REPEATED_INDEX;
        }
    }
    if (out->entries > start && load(out->columns, out->entries - 1, wide) + out->base > out->highest) {
        out->highest = load(out->columns, out->entries - 1, wide) + out->base;
        out->highest_line = out->line;
    }
    if (untidy) out->entries = drop_zeros(out->columns, out->values, start, out->entries, wide);
    store(out->row_ends, out->rows++, out->first_entry + out->entries, wide);
    return PARSED;
}

INLINE int parse_lines_as(Rows *out, const int wide) {
    const unsigned char *p = out->text, *const stop = p + out->size;
#ifdef DECODES_AHEAD
    start_ahead(&out->ahead);
#endif
    out->rows = out->entries = out->highest_line = out->offset = out->index = 0;
    out->highest = -1;
    for (out->line = 0; p < stop; out->line++) {
        /* On any line, since joining files puts their byte-order marks in the middle. */
        while (UNLIKELY(*p == 0xEF) && p[1] == 0xBB && p[2] == 0xBF) p += 3;
        while (is_blank(*p)) p++;
        const int status = ends_row(*p) ? PARSED : parse_row(&p, out, wide);
        if (UNLIKELY(status != PARSED)) {
            out->offset = p - out->text;
            return status;
        }
        while (!is_line_end(*p)) p++;
        p += 1 + (p[0] == '\r' && p[1] == '\n');
    }
    return PARSED;
}

static int parse_lines(Rows *out, int wide) { return wide ? parse_lines_as(out, 1) : parse_lines_as(out, 0); }

#endif
