/* Decode the usual `index:value` tokens ahead of the line parser, one token to each 64-bit vector lane.

   Every colon in a stretch of text is taken for a pair, in a comment or not. The line parser asks for the run
   of pairs that starts where it stands, and reads by itself whatever is declined here, so this file decides
   speed alone. Usual means: a blank, up to 15 digits, a colon, and at most 24 bytes of
   [-]digits[.digits][e(+|-)dd] whose point is among the first eight. */
#ifndef NIMSPARSE_PARSE_AHEAD_H
#define NIMSPARSE_PARSE_AHEAD_H

#include <immintrin.h>

#include "parse_decimal.h"

#ifdef __AVX512BW__
#define VECTOR(operation) _mm512_##operation
typedef __m512i Native;
enum { LANES = 8 };
#else
#define VECTOR(operation) _mm256_##operation
typedef __m256i Native;
enum { LANES = 4 };
#endif

/* A comparison of these gives a mask: all ones or all zeros in each lane. */
typedef int64_t Words __attribute__((vector_size(8 * LANES), aligned(1), may_alias));
typedef double Reals __attribute__((vector_size(8 * LANES), aligned(1), may_alias));
typedef int32_t Halves __attribute__((vector_size(4 * LANES), aligned(1), may_alias));

enum {
    BATCH = 256,        /* pairs decoded at a time; their text and results stay in the first-level cache */
    ROOM = BATCH + 128, /* the last 64 bytes scanned may be all colons, and whole vectors are stored */
    LOOK_BACK = 16,     /* bytes read before a colon */
    MAX_RUN = 56,       /* flags that one unaligned 64-bit load is sure to hold */
};

typedef struct {
    int64_t colons[ROOM], starts[ROOM], ends[ROOM], columns[ROOM]; /* a declined pair starts at -1 */
    double values[ROOM];
    uint8_t followed[ROOM / 8]; /* bit k: one blank after pair k comes pair k + 1 */
    uint8_t untidy[ROOM / 8];   /* bit k: pair k + 1 is out of order or zero */
    int64_t count, next, scanned;
} Ahead;

#define EACH_BYTE(byte) (0x0101010101010101 * (byte))
/* What a character becomes once digits have been turned into their values. */
#define CODE(character) ((character) ^ '0')

#ifdef __AVX512BW__
INLINE unsigned lane_bits(Words mask) { return _mm512_movepi64_mask((Native)mask); }

INLINE uint64_t find_colons(const unsigned char *p, uint64_t *letters) {
    const Native text = _mm512_loadu_si512(p), colon = _mm512_set1_epi8(':');
    *letters |= _mm512_cmpgt_epi8_mask(text, colon);
    return _mm512_cmpeq_epi8_mask(text, colon);
}
#else
INLINE unsigned lane_bits(Words mask) { return _mm256_movemask_pd((__m256d)mask); }

INLINE uint64_t find_colons(const unsigned char *p, uint64_t *letters) {
    const Native low = _mm256_loadu_si256((const Native *)p), high = _mm256_loadu_si256((const Native *)p + 1);
    const Native colon = _mm256_set1_epi8(':');
    *letters |= (uint32_t)_mm256_movemask_epi8(_mm256_cmpgt_epi8(_mm256_max_epi8(low, high), colon));
    return (uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(low, colon)) |
           (uint64_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(high, colon)) << 32;
}
#endif

/* 16 bytes at every second place. Plain loads, since gathers are slow on many processors. */
INLINE Native load_alternate(const unsigned char *text, const int64_t *places) {
#define PIECE(k) _mm_loadu_si128((const __m128i *)(text + places[k]))
#ifdef __AVX512BW__
    const Native half = _mm512_inserti32x4(_mm512_castsi128_si512(PIECE(0)), PIECE(2), 1);
    return _mm512_inserti32x4(_mm512_inserti32x4(half, PIECE(4), 2), PIECE(6), 3);
#else
    return _mm256_inserti128_si256(_mm256_castsi128_si256(PIECE(0)), PIECE(2), 1);
#endif
#undef PIECE
}

/* The two words at `offset` from each colon, with digits turned into their values. */
INLINE void load_words(const unsigned char *text, const int64_t *colons, int offset, Words *first, Words *second) {
    const Native even = load_alternate(text + offset, colons), odd = load_alternate(text + offset, colons + 1);
    *first = (Words)VECTOR(unpacklo_epi64)(even, odd) ^ EACH_BYTE('0');
    *second = (Words)VECTOR(unpackhi_epi64)(even, odd) ^ EACH_BYTE('0');
}

/* A count outside 0..63 gives 0. */
INLINE Words shift_up(Words words, Words bits) { return (Words)VECTOR(sllv_epi64)((Native)words, (Native)bits); }
INLINE Words shift_down(Words words, Words bits) { return (Words)VECTOR(srlv_epi64)((Native)words, (Native)bits); }

INLINE Words all(int64_t word) { return (Words){0} + word; }
INLINE Words choose(Words mask, Words yes, Words no) { return (mask & yes) | (~mask & no); }
INLINE Words times(Words small, uint32_t factor) { return (Words)VECTOR(mul_epu32)((Native)small, (Native)all(factor)); }

INLINE Words reverse_bytes(Words words) {
    Words order;
    for (int lane = 0; lane < LANES; lane++) order[lane] = 0x0001020304050607 + EACH_BYTE(8) * (lane & 1);
    return (Words)VECTOR(shuffle_epi8)((Native)words, (Native)order);
}

/* A mask of the bytes before the first one that is not a digit. */
INLINE Words leading_digits(Words words) {
    const Native top_bit_if_other = VECTOR(adds_epu8)((Native)words, VECTOR(set1_epi8)(128 - 10));
    const Words others = (Words)VECTOR(srli_epi64)(top_bit_if_other, 7) & EACH_BYTE(1);
    return (others - 1) & ~others;
}

INLINE Words count_bits(Words byte_mask) {
    return (Words)VECTOR(sad_epu8)((Native)(byte_mask & EACH_BYTE(8)), (Native)all(0));
}

INLINE Words eight_digits(Words digits) {
    const Native twos = VECTOR(maddubs_epi16)((Native)digits, VECTOR(set1_epi16)(1 << 8 | 10));
    const Native fours = VECTOR(madd_epi16)(twos, VECTOR(set1_epi32)(1 << 16 | 100));
    return times((Words)fours, 10000) + (Words)VECTOR(srli_epi64)(fours, 32);
}

/* Exact below 2^52. */
INLINE Reals to_reals(Words words) { return (Reals)(words | 0x4330000000000000) - 0x1p52; }

INLINE void decode_indices(Ahead *ahead, int64_t at, const unsigned char *text, int64_t base, int wide) {
    Words high, low;
    load_words(text, ahead->colons + at, -LOOK_BACK, &high, &low);
    const Words backwards = reverse_bytes(low), mask = leading_digits(backwards), goes_on = mask == -1;
    Words bits = count_bits(mask), index = eight_digits(low & reverse_bytes(mask));
    Words before = shift_down(backwards, bits);
    if (lane_bits(goes_on)) {
        const Words high_mask = leading_digits(reverse_bytes(high)) & goes_on;
        index += times(eight_digits(high & reverse_bytes(high_mask)), 100000000);
        bits += count_bits(high_mask);
        before |= shift_down(reverse_bytes(high), bits - 64);
    }
    before &= 0xFF;
    const Words column = index - base, in_range = (column >= 0) & (column < (wide ? INT64_MAX : INT32_MAX));
    const Words usual = ((before == CODE(' ')) | (before == CODE('\t'))) & (bits > 0) & in_range;
    *(Words *)(ahead->columns + at) = column;
    *(Words *)(ahead->starts + at) = (*(Words *)(ahead->colons + at) - shift_down(bits, all(3))) | ~usual;
}

/* Apply an exponent that follows the `bits` of digits, if the scale stays an exact power of ten. One that is
   not applied is not counted into `bits` either, so its pair ends on a letter and is not taken. */
INLINE void apply_exponents(const Words text[3], Words point_bits, Words *bits, Reals *scale) {
    Words rest = shift_down(text[0], *bits);
    for (int word = 1; word < 3; word++)
        rest |= shift_down(text[word], *bits - 64 * word) | shift_up(text[word], 64 * word - *bits);
    const Words sign = rest & 0xFF00, tens = shift_down(rest, all(16)) & 0xFF, ones = shift_down(rest, all(24)) & 0xFF;
    const Words downward = sign == CODE('-') << 8, size = times(tens, 10) + ones;
    const Words power = 15 - shift_down(point_bits, all(3)) + choose(downward, size, -size);
    const Words applies = ((rest & 0xDF) == (CODE('E') & 0xDF)) & (downward | (sign == CODE('+') << 8)) &
                          (tens < 10) & (ones < 10) & (*bits <= 160) & (power >= 0) & (power <= MAX_EXACT_POWER);
    if (!lane_bits(applies)) return;
    const Reals one = (Reals){0} + 1;
    Reals exact = one;
    for (int bit = 1; bit <= MAX_EXACT_POWER; bit *= 2)
        exact *= (Reals)choose((power & bit) != 0, (Words)(one * EXACT_POWERS[bit]), (Words)one);
    *scale = (Reals)choose(applies, (Words)exact, (Words)*scale);
    *bits += applies & 32;
}

/* Round (head + tail / 10^8) / scale, for exact head < 10^15, tail < 10^8 and scale. The remainder of a first
   quotient is under 2 and is found to within 2^-50, so if both ends of a wider margin round alike, that is the
   answer. Otherwise the lane is cleared in `sure`. */
INLINE Reals divide_long(Reals head, Reals tail, Reals scale, Words *sure) {
    const Reals inverse = 1 / scale, quotient = head * inverse;
    const Reals remainder = VECTOR(fnmadd_pd)(quotient, scale, head) + tail * 1e-8;
    const Reals low = VECTOR(fmadd_pd)(remainder - 0x1p-48, inverse, quotient);
    const Reals high = VECTOR(fmadd_pd)(remainder + 0x1p-48, inverse, quotient);
    const Words zero = head + tail == 0;
    *sure &= (low == high) | zero;
    return (Reals)((Words)low & ~zero);
}

INLINE void decode_values(Ahead *ahead, int64_t at, const unsigned char *text, const int has_letters) {
    Words words[3] = {0}, unused;
    load_words(text, ahead->colons + at, 1, &words[0], &words[1]);
    const Words negative = (words[0] & 0xFF) == CODE('-'), first = words[0] & ~(negative & 0xFF);
    const Words whole = leading_digits(first), point_bits = count_bits(whole);
    const Words has_point = (shift_down(first, point_bits) & 0xFF) == CODE('.');
    Words usual = (point_bits < 64) & (point_bits > (negative & 8));

    /* The whole part moves up over the point, and zeros fill the right: 1.5 becomes 0150000000000000 / 10^14. */
    const Words through_point = shift_up(whole, all(8)) | 0xFF;
    const Words joined = shift_up(first & whole, all(8)) | (first & ~through_point);
    const Words mask = leading_digits(joined) & (has_point | through_point);
    const Words second_mask = leading_digits(words[1]) & has_point & (mask == -1), is_long = second_mask == -1;
    const Reals head = to_reals(times(eight_digits(joined & mask), 100000000) + eight_digits(words[1] & second_mask));
    Reals scale = to_reals(times(eight_digits(whole + 1), 100000000)), size;
    Words bits = count_bits(mask) + count_bits(second_mask) - (8 & ~has_point);

    if (has_letters || lane_bits(is_long)) {
        load_words(text, ahead->colons + at, 17, &words[2], &unused);
        const Words third_mask = leading_digits(words[2]) & is_long;
        bits += count_bits(third_mask);
        if (has_letters) apply_exponents(words, point_bits, &bits, &scale);
        size = divide_long(head, to_reals(eight_digits(words[2] & third_mask)), scale, &usual);
    } else {
        size = head / scale; /* both are exact, so one rounding */
    }
    *(Words *)(ahead->values + at) = (Words)size | (negative & INT64_MIN);
    *(Words *)(ahead->ends + at) = *(Words *)(ahead->colons + at) + 1 + shift_down(bits, all(3));
    *(Words *)(ahead->starts + at) |= ~usual;
}

static void link_pairs(Ahead *ahead) {
    for (int64_t byte = 0; 8 * byte < ahead->count; byte++) {
        unsigned followed = 0, untidy = 0;
        for (int64_t lane = 0, at = 8 * byte; lane < 8; lane += LANES, at += LANES) {
            const Words falls = *(Words *)(ahead->columns + at + 1) <= *(Words *)(ahead->columns + at);
            followed |= lane_bits(*(Words *)(ahead->ends + at) + 1 == *(Words *)(ahead->starts + at + 1)) << lane;
            untidy |= lane_bits(falls | (*(Reals *)(ahead->values + at + 1) == 0)) << lane;
        }
        ahead->followed[byte] = (uint8_t)followed;
        ahead->untidy[byte] = (uint8_t)untidy;
    }
}

static __attribute__((noinline)) void decode_batch(
    Ahead *ahead, const unsigned char *text, int64_t from, int64_t size, int64_t base, int wide
) {
    int64_t count = 0, place = from > ahead->scanned ? from : ahead->scanned;
    uint64_t letters = 0;
    for (; count < BATCH && place < size; place += 64) {
        uint64_t colons = find_colons(text + place, &letters);
        int64_t *found = ahead->colons + count;
        count += __builtin_popcountll(colons);
        /* Six at a time, used or not, cover 64 bytes of most files and spare a mispredicted branch. */
        do {
            for (int k = 0; k < 6; k++, colons = _blsr_u64(colons)) *found++ = place + _tzcnt_u64(colons);
        } while (colons);
    }
    *(Words *)(ahead->colons + count) = all(LOOK_BACK);
    /* Separate short loops let the processor overlap their long chains of dependent steps. */
    for (int64_t at = 0; at < count; at += LANES) decode_indices(ahead, at, text, base, wide);
    if (letters)
        for (int64_t at = 0; at < count; at += LANES) decode_values(ahead, at, text, 1);
    else
        for (int64_t at = 0; at < count; at += LANES) decode_values(ahead, at, text, 0);
    ahead->starts[count] = -1;
    ahead->count = count, ahead->next = 0, ahead->scanned = place;
    link_pairs(ahead);
}

INLINE void start_ahead(Ahead *ahead) {
    memset(ahead, 0, sizeof *ahead);
    ahead->scanned = LOOK_BACK;
}

INLINE uint64_t flags_from(const uint8_t *flags, int64_t at) {
    uint64_t word;
    memcpy(&word, flags + (at >> 3), sizeof word);
    return word >> (at & 7);
}

/* How many decoded pairs follow each other from `offset` on; the first of them is `ahead->next`. */
INLINE int64_t find_run(Ahead *ahead, const unsigned char *text, int64_t offset, int64_t size, int64_t base, int wide) {
    while (ahead->next < ahead->count && ahead->colons[ahead->next] < offset) ahead->next++;
    if (UNLIKELY(ahead->next == ahead->count)) decode_batch(ahead, text, offset, size, base, wide);
    if (ahead->starts[ahead->next] != offset) return 0;
    const int64_t run = 1 + _tzcnt_u64(~flags_from(ahead->followed, ahead->next) | (uint64_t)1 << MAX_RUN);
    const unsigned char after = text[ahead->ends[ahead->next + run - 1]];
    return run - !(after == ' ' || after == '\n' || after == '\r' || after == '\t');
}

/* Copy a run, and up to LANES - 1 entries more; returns whether it holds a zero or a fall in its indices. */
INLINE int copy_run(Ahead *ahead, int64_t run, void *columns, double *values, int64_t entry, int wide) {
    const int64_t first = ahead->next;
    for (int64_t k = 0; k < run; k += LANES) {
        const Words some = *(Words *)(ahead->columns + first + k);
        if (wide) *(Words *)((int64_t *)columns + entry + k) = some;
        else *(Halves *)((int32_t *)columns + entry + k) = __builtin_convertvector(some, Halves);
        *(Reals *)(values + entry + k) = *(Reals *)(ahead->values + first + k);
    }
    ahead->next += run;
    return (ahead->values[first] == 0) | (_bzhi_u64(flags_from(ahead->untidy, first), run - 1) != 0);
}

#endif
