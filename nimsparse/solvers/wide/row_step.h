/* A coordinate step on one sparse row: its product with the weights, then a multiple of it added to them.
 * The product keeps the weights that it gathered, so the update only stores. A row's last pack overlaps the one
 * before it, which spares short rows a second loop whose length the processor cannot foresee. */
#ifndef NIMSPARSE_ROW_STEP_H
#define NIMSPARSE_ROW_STEP_H

#include "line.h"

#define PACK (LANES < 4 ? LANES : 4)

typedef double pack __attribute__((vector_size(8 * PACK)));
typedef float narrow_pack __attribute__((vector_size(4 * PACK)));

INLINE pack pack_at(const double *from) {
    pack numbers;
    memcpy(&numbers, from, sizeof numbers);
    return numbers;
}

INLINE double pack_total(pack sums) { return PACK == 4 ? (sums[0] + sums[PACK / 2]) + (sums[1] + sums[PACK - 1]) : sums[0] + sums[1]; }

INLINE pack values_at(const Line *row, int value_bytes, int64_t k) {
    narrow_pack narrow;
    if (value_bytes != 4) return value_bytes ? pack_at((const double *)row->values + k) : (pack){0} + 1.0;
    memcpy(&narrow, (const float *)row->values + k, sizeof narrow);
    return __builtin_convertvector(narrow, pack);
}

/* The last pack's values, with zeros for those that come before entry k. */
INLINE pack last_values(const Line *row, int value_bytes, int64_t k) {
    static const double unseen[8] = {0, 0, 0, 0, 1, 1, 1, 1};
    return values_at(row, value_bytes, row->count - PACK) * pack_at(unseen + 4 - PACK + row->count - k);
}

INLINE pack gather(const Line *row, int index_bytes, int64_t k, const double *w, double *kept) {
#define WEIGHT(u) w[index_at(row, index_bytes, k + u)]
#if PACK == 4
    pack weights = {WEIGHT(0), WEIGHT(1), WEIGHT(2), WEIGHT(3)};
#else
    pack weights = {WEIGHT(0), WEIGHT(1)};
#endif
#undef WEIGHT
    memcpy(kept, &weights, sizeof weights);
    return weights;
}

INLINE void scatter(const Line *row, int index_bytes, int64_t k, pack weights, double *w) {
    UNROLLED for (int u = 0; u < PACK; u++) w[index_at(row, index_bytes, k + u)] = weights[u];
}

INLINE double product_as(int index_bytes, int value_bytes, Line row, const double *w, double *kept, Line next) {
    pack sums = {0};
    int64_t k = 0;
    if (row.count < PACK) {
        for (; k < row.count; k++) sums[0] += value_at(&row, value_bytes, k) * w[index_at(&row, index_bytes, k)];
        return sums[0];
    }
    for (; k + PACK < row.count; k += PACK) {
        sums += values_at(&row, value_bytes, k) * gather(&row, index_bytes, k, w, kept + k);
        __builtin_prefetch(next.indices + k * index_bytes, 0, 2);
        if (value_bytes) __builtin_prefetch(next.values + k * value_bytes, 0, 2);
    }
    return pack_total(sums + last_values(&row, value_bytes, k) * gather(&row, index_bytes, row.count - PACK, w, kept + k));
}

INLINE void update_as(int index_bytes, int value_bytes, Line row, double factor, const double *kept, double *w) {
    int64_t k = 0, last = row.count - PACK;
    if (last < 0) {
        for (; k < row.count; k++) w[index_at(&row, index_bytes, k)] += factor * value_at(&row, value_bytes, k);
        return;
    }
    for (; k < last; k += PACK) scatter(&row, index_bytes, k, pack_at(kept + k) + factor * values_at(&row, value_bytes, k), w);
    scatter(&row, index_bytes, last, pack_at(kept + k) + factor * values_at(&row, value_bytes, last), w);
}

#define BY_VALUES(function, index_bytes, ...)                        \
    (row->value_bytes == 8   ? function(index_bytes, 8, __VA_ARGS__) \
     : row->value_bytes == 4 ? function(index_bytes, 4, __VA_ARGS__) \
                             : function(index_bytes, 0, __VA_ARGS__))
#define BY_TYPES(function, ...) \
    (row->index_bytes == 4 ? BY_VALUES(function, 4, __VA_ARGS__) : BY_VALUES(function, 8, __VA_ARGS__))

/* `kept` needs room for PACK numbers more than the row has. Meanwhile it fetches the start of `next`. */
INLINE double row_product(const Line *row, const double *w, double *kept, const Line *next) {
    return BY_TYPES(product_as, *row, w, kept, *next);
}

/* Right after `row_product`: w += factor * row. */
INLINE void row_update(const Line *row, double factor, const double *kept, double *w) {
    BY_TYPES(update_as, *row, factor, kept, w);
}

#endif
