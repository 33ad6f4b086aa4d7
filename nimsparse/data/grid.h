/* X'X for rows that lie on a grid: each entry is its column's origin plus a whole number of its steps, as pixels,
 * counts and genotypes are, standardised or not. Those numbers multiply as 16-bit integers, two rows to a word, which
 * is exact and takes a quarter of float64's instructions. */
#ifndef NIMSPARSE_GRID_H
#define NIMSPARSE_GRID_H

#include <float.h>
#include <stdlib.h>

#include "elementary.h"
#include "syrk.h"

/* Without x86's instruction for it, `times_pairs` is slower than float64. */
#if defined(__SSE2__)
#include <emmintrin.h>
#define GRID_IS_QUICKER 1
#else
#define GRID_IS_QUICKER 0
#endif
/* So many steps from the origin still let a 32-bit sum take 512 rows. */
#define MOST_STEPS 2047
/* An entry may miss the grid by this share of its size, which lets in the rounding of a few operations. */
#define GRID_ROUNDING (32 * DBL_EPSILON)

typedef int32_t word_vec __attribute__((vector_size(8 * LANES)));

/* In each lane, the product of the low halves plus that of the high halves. */
INLINE word_vec times_pairs(int32_t word, const word_vec *vectors, const int v) {
    /* With 16 registers, keeping the last vector in one would push a sum out to memory. */
    word_vec words = v == 2 && LANES < 8 ? ((const volatile word_vec *)vectors)[v] : vectors[v];
    word_vec same = word + (word_vec){0};
#if defined(__AVX512BW__)
    return (word_vec)_mm512_madd_epi16((__m512i)same, (__m512i)words);
#elif LANES == 4
    return (word_vec)_mm256_madd_epi16((__m256i)same, (__m256i)words);
#elif defined(__SSE2__) && LANES == 2
    return (word_vec)_mm_madd_epi16((__m128i)same, (__m128i)words);
#else
    return (int16_t)word * (((words & 0xffff) ^ 0x8000) - 0x8000) + (same >> 16) * (words >> 16);
#endif
}

DEFINE_SYRK(words, int32_t, times_pairs)

/* One thread's running sum. Its layout is the same for every instruction set. */
typedef struct {
    const double *origins, *steps, *inverse_steps, *slacks;
    int64_t d, stride;
    double factor;   /* of every row in the sum */
    int64_t count;   /* rows in `sums` and `words` */
    int64_t ceiling; /* on the size of any of their sums */
    int64_t credit;  /* rows on the grid less rows off it: at 0 no more are tried */
    int waiting;     /* rows in `words` */
    int32_t *sums, *words, *row, *totals;
    Marks *marks;
    double *spread; /* room to spread a sparse row */
} GridSum;

enum { WIDEST_WORDS = 48, WORD_ROWS = MOST_ROWS + 1, HEAD_BYTES = 192, FIRST_CREDIT = 64 };

static inline int64_t grid_stride(int64_t d) { return (d + WIDEST_WORDS - 1) / WIDEST_WORDS * WIDEST_WORDS; }

static inline int64_t grid_bytes(int64_t d) {
    int64_t stride = grid_stride(d);
    return HEAD_BYTES + stride * (sizeof(int32_t) * (stride + WORD_ROWS + 2) + sizeof(Marks) + sizeof(double));
}

/* `room` is `grid_bytes` of zeros on a cache line's edge. `grid` has a row of d for each of the first four fields. */
static inline void grid_start(void *room, const double *grid, int64_t d) {
    _Static_assert(sizeof(GridSum) <= HEAD_BYTES, "the arrays follow the fields");
    GridSum *sum = room;
    sum->origins = grid, sum->steps = grid + d, sum->inverse_steps = grid + 2 * d, sum->slacks = grid + 3 * d;
    sum->d = d, sum->stride = grid_stride(d), sum->credit = FIRST_CREDIT;
    sum->sums = (int32_t *)((char *)room + HEAD_BYTES);
    sum->words = sum->sums + sum->stride * sum->stride;
    sum->row = sum->words + sum->stride * WORD_ROWS;
    sum->totals = sum->row + sum->stride;
    sum->marks = (Marks *)(sum->totals + sum->stride);
    sum->spread = (double *)(sum->marks + sum->stride);
}

static inline void grid_multiply(GridSum *sum) {
    words_syrk(sum->words, WORD_ROWS, (sum->waiting + 1) / 2, sum->d, 1, sum->sums, sum->stride, sum->marks);
    sum->waiting = 0;
}

/* Move the sum, in the rows' own units, into the lower triangle of a row-major matrix. */
static inline void grid_drain(GridSum *sum, double *restrict matrix, int64_t size) {
    if (!sum->count) return;
    grid_multiply(sum);
    const double *origins = sum->origins, *steps = sum->steps, count = sum->count;
    const int32_t *totals = sum->totals;
    for (int64_t left = 0; left < sum->d; left += words_width)
        for (int64_t j = left; j < sum->d; j++) {
            int32_t *row = sum->sums + left * sum->stride + j * words_width;
            double step = sum->factor * steps[j], origin = sum->factor * origins[j];
            for (int64_t k = left; k <= j && k < left + words_width; k++)
                matrix[j * size + k] += step * (steps[k] * row[k - left] + origins[k] * totals[j]) +
                                        origin * (steps[k] * totals[k] + origins[k] * count);
            memset(row, 0, PANEL_BYTES);
        }
    memset(sum->totals, 0, sum->d * sizeof(int32_t));
    sum->count = sum->ceiling = 0;
}

typedef int64_t mask_vec __attribute__((vector_size(8 * LANES)));
typedef int32_t half_vec __attribute__((vector_size(4 * LANES)));

INLINE vec sizes_of(vec v) { return (vec)((mask_vec)v & INT64_MAX); }

/* Put the steps of `count` entries from column j in `row`, and mark the lanes that are on the grid. An entry nearer to
 * 0 than its origin is not, since the terms of `grid_drain` could then cancel. */
INLINE mask_vec grid_count_steps(const GridSum *sum, const double *x, int64_t j, const int64_t count) {
#define AT(from) (count == LANES ? load(from + j) : load_first(from + j, count))
    vec entries = AT(x), origins = AT(sum->origins), sizes = sizes_of(entries);
    vec whole = ((entries - origins) * AT(sum->inverse_steps) + ROUNDER) - ROUNDER;
    vec misses = sizes_of(origins + whole * AT(sum->steps) - entries), leeway = GRID_ROUNDING * sizes + AT(sum->slacks);
#undef AT
    mask_vec on = (misses <= leeway) & (sizes_of(origins) <= sizes) & (sizes_of(whole) <= (double)MOST_STEPS);
    half_vec steps = __builtin_convertvector((vec)((mask_vec)whole & on), half_vec);
    memcpy(sum->row + j, &steps, sizeof steps);
    return on;
}

/* Fill `row` with the steps of x, if it is on the grid. */
static inline int grid_holds(const GridSum sum, const double *x) {
    mask_vec on = ~(mask_vec){0};
    int64_t j = 0, all = 1;
    for (; j + LANES <= sum.d; j += LANES) on &= grid_count_steps(&sum, x, j, LANES);
    if (j < sum.d) on &= grid_count_steps(&sum, x, j, sum.d - j);
    for (int lane = 0; lane < LANES; lane++) all &= on[lane];
    return all;
}

static inline int grid_wants(const GridSum *sum, double factor) {
    return sum && sum->credit > 0 && (!sum->count || factor == sum->factor);
}

/* Add factor * x x' and return 1, or leave a row that is off the grid and return 0. */
static inline int grid_add(GridSum *sum, const double *x, double factor, double *matrix, int64_t size) {
    if (!grid_holds(*sum, x)) return sum->credit--, 0;
    const int64_t stride = sum->stride;
    const int32_t *row = sum->row;
    int32_t largest = 0;
    for (int64_t j = 0; j < stride; j++) largest = abs(row[j]) > largest ? abs(row[j]) : largest;
    if (sum->ceiling + largest * largest > INT32_MAX) grid_drain(sum, matrix, size);
    int32_t *totals = sum->totals;
    uint32_t *words = (uint32_t *)sum->words + sum->waiting / 2 * words_width;
    for (int64_t left = 0; left < stride; left += words_width, words += WORD_ROWS * words_width)
        if (sum->waiting % 2)
            for (int k = 0; k < words_width; k++) words[k] |= (uint32_t)row[left + k] << 16;
        else
            for (int k = 0; k < words_width; k++) words[k] = row[left + k] & 0xffff;
    for (int64_t j = 0; j < stride; j++) totals[j] += row[j];
    sum->factor = factor, sum->ceiling += largest * largest, sum->count++, sum->credit++;
    if (++sum->waiting == 2 * MOST_ROWS) grid_multiply(sum);
    return 1;
}

#endif
