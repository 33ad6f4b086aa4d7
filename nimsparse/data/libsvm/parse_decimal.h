/* Decimal text to the nearest double (ties to even), whatever the locale. */
#ifndef NIMSPARSE_PARSE_DECIMAL_H
#define NIMSPARSE_PARSE_DECIMAL_H

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

enum {
    MAX_TOKEN_BYTES = 1024,
    MAX_SIGNIFICAND_DIGITS = 19, /* any 19 digits fit in 64 bits */
    MAX_EXACT_POWER = 22,        /* the last power of ten that a double holds exactly */
    MIN_POWER = -326,            /* below it, no 19 digits reach a normal double */
    MAX_POWER = 308,
    EXPONENT_CAP = 100000,       /* no token has digits enough to bring this back into range */
    DROPPED_DIGITS_DOUBT = 20,   /* digits past the 19th add under 10^-18, which is 19 units in 2^64 */
};

static const double EXACT_POWERS[MAX_EXACT_POWER + 1] = {
    1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
    1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22,
};

/* 10^k lies in [leading, leading + 1) * 2^shift, and the top bit of `leading` is set. Filled at import. */
typedef struct { uint64_t leading; int shift; } PowerOfTen;
static PowerOfTen POWERS_OF_TEN[MAX_POWER - MIN_POWER + 1];

INLINE int is_digit(unsigned char byte) { return (unsigned)(byte - '0') < 10; }

INLINE uint64_t high_product(uint64_t a, uint64_t b) {
#ifdef __SIZEOF_INT128__
    return (uint64_t)(((unsigned __int128)a * b) >> 64);
#else
    uint64_t middle = (a >> 32) * (uint32_t)b + (((uint64_t)(uint32_t)a * (uint32_t)b) >> 32);
    uint64_t other = (uint32_t)a * (b >> 32) + (uint32_t)middle;
    return (a >> 32) * (b >> 32) + (middle >> 32) + (other >> 32);
#endif
}

/* Round significand * 10^power by one wide product, the idea of Eisel and Lemire. The true product lies under
   2 + doubt units above the computed one; returns 0 if a rounding boundary is that near, or if the result is
   not a normal double. The significand must not be 0. */
INLINE int round_product(uint64_t significand, int power, uint64_t doubt, double *out) {
    if (UNLIKELY(power < MIN_POWER || power > MAX_POWER)) return 0;
    const PowerOfTen scale = POWERS_OF_TEN[power - MIN_POWER];
    const int zeros = __builtin_clzll(significand);
    const uint64_t product = high_product(significand << zeros, scale.leading);
    const int spare_bits = 10 + (int)(product >> 63);
    const uint64_t half = (uint64_t)1 << (spare_bits - 1), spare = product & (2 * half - 1);
    const int biased = scale.shift - zeros + 64 + spare_bits + 52 + 1023;
    if (UNLIKELY(half - spare <= 1 + doubt || biased < 1 || biased > 2045)) return 0;
    /* Adding lets the hidden bit, and a carry out of the rounding, raise the exponent. */
    const uint64_t bits = ((uint64_t)(biased - 1) << 52) + (product >> spare_bits) + (spare > half);
    memcpy(out, &bits, sizeof bits);
    return 1;
}

/* The C library settles the close calls. It is given no decimal point, the one thing a locale changes. */
static double round_exactly(const unsigned char *digits, const unsigned char *end, int power) {
    char plain[MAX_TOKEN_BYTES + 16], *next = plain;
    for (; digits < end; digits++)
        if (*digits != '.') *next++ = (char)*digits;
    snprintf(next, 16, "e%d", power);
    return strtod(plain, NULL);
}

/* Append a run of digits to `significand`, which wraps round if they are too many. Reads 7 bytes past it. */
INLINE const unsigned char *take_digits(const unsigned char *p, uint64_t *significand) {
    static const uint32_t SCALES[] = {1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000};
    for (;;) {
        uint64_t word;
        memcpy(&word, p, sizeof word);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
        word = __builtin_bswap64(word);
#endif
        word ^= 0x3030303030303030;
        const uint64_t others = ((word + 0x7676767676767676) | word) & 0x8080808080808080;
        const int count = others ? __builtin_ctzll(others) >> 3 : 8;
        if (!count) return p;
        word <<= 64 - 8 * count;
        word = (word * (10 << 8 | 1) >> 8) & 0x00FF00FF00FF00FF;
        word = (word * (100 << 16 | 1) >> 16) & 0x0000FFFF0000FFFF;
        *significand = *significand * SCALES[count] + (word * (10000ULL << 32 | 1) >> 32);
        if (count < 8) return p + count;
        p += 8;
    }
}

static double round_many_digits(const unsigned char *digits, const unsigned char *end, int power) {
    uint64_t significand = 0;
    int kept = 0, dropped = 0;
    double value = 0;
    for (const unsigned char *p = digits; p < end; p++) {
        if (*p == '.') continue;
        if (kept == MAX_SIGNIFICAND_DIGITS) {
            dropped++;
        } else {
            significand = 10 * significand + (*p - '0');
            kept += significand != 0;
        }
    }
    if (!significand || round_product(significand, power + dropped, DROPPED_DIGITS_DOUBT, &value)) return value;
    return round_exactly(digits, end, power);
}

/* Read one finite number and return the byte after it, or NULL if there is none. */
INLINE const unsigned char *parse_decimal(const unsigned char *p, double *out) {
    const int negative = *p == '-';
    p += negative | (*p == '+');
    const unsigned char *const digits = p;
    uint64_t significand = 0;
    p = take_digits(p, &significand);
    int64_t count = p - digits, decimals = 0;
    if (*p == '.') {
        const unsigned char *const fraction = p + 1;
        p = take_digits(fraction, &significand);
        decimals = p - fraction;
        count += decimals;
    }
    const unsigned char *const end = p;
    if (UNLIKELY(count == 0 || count > MAX_TOKEN_BYTES)) return NULL;
    int power = -(int)decimals;
    if ((*p | 0x20) == 'e') {
        const int downward = *++p == '-';
        p += downward | (*p == '+');
        if (UNLIKELY(!is_digit(*p))) return NULL;
        int exponent = 0;
        for (; is_digit(*p); p++)
            if (exponent < EXPONENT_CAP) exponent = 10 * exponent + (*p - '0');
        power += downward ? -exponent : exponent;
    }
    if (UNLIKELY(count > MAX_SIGNIFICAND_DIGITS))
        for (const unsigned char *zero = digits; *zero == '0' || *zero == '.'; zero++) count -= *zero == '0';
    double value = 0;
    if (UNLIKELY(count > MAX_SIGNIFICAND_DIGITS))
        value = round_many_digits(digits, end, power);
    else if (count <= 15 && power <= 0 && power >= -MAX_EXACT_POWER)
        value = (double)(int64_t)significand / EXACT_POWERS[-power]; /* both are exact, so one rounding */
    else if (significand && !round_product(significand, power, 0, &value))
        value = round_exactly(digits, end, power);
    if (UNLIKELY(isinf(value))) return NULL;
    *out = copysign(value, -negative);
    return p;
}

#endif
