// What the runtime and each graph's module begin with: arithmetic on several rows at once.
// It includes no header, since reading those would take longer than the rest of a compile.

// The rows that one instruction takes. MinGW does not align its stack for more than two.
#if defined(__AVX512F__) && !defined(_WIN32)
#define LANES 8
#elif defined(__AVX2__) && !defined(_WIN32)
#define LANES 4
#else
#define LANES 2
#endif
// workspace.py has the same number.
const int BLOCK = 32, VECTORS = BLOCK / LANES;

typedef double V __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef unsigned long long Bits __attribute__((vector_size(8 * LANES)));
typedef __PTRDIFF_TYPE__ Index;

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 16")
#define ZERO (V{})
#define ONE splat(1)
#define ENDLESS splat(__builtin_inf())

// Subtracting zero keeps the sign of a zero.
INLINE V splat(double x) { return x - ZERO; }
INLINE V magnitude(V x) { return (V)((Bits)x << 1 >> 1); }

// Exponentials and logarithms. The C library's take one number at a time, and most of a pass.

const double LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;
// Adding this rounds a number to a whole one, which is then in the last bits.
const double ROUNDING = 0x1.8p52;

INLINE V power_of_two(V whole) { return (V)(((Bits)(whole + ROUNDING) + 1023) << 52); }
INLINE V rounded(V x) { return (x + ROUNDING) - ROUNDING; }

// exp(x) = 2^first 2^second (1 + rest). One power alone could overflow where the product does not.
struct Reduced { V first, second, rest; };

INLINE Reduced reduced(V x) {
    x = x > splat(710) ? splat(710) : x;
    const V k = rounded(x * 0x1.71547652b82fep0), first = rounded(k * 0.5);
    const V r = (x - k * LN2_HIGH) - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    // Taylor's series to r^13, in parts that do not wait for each other.
    const V low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    const V middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    const V high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    return {first, k - first, r + r2 * (low + r4 * (middle + r4 * high))};
}

APART V exp_of(V x) {
    // Most terms of a mixture underflow, and a processor is very slow to find that out for itself.
    const V lowest = splat(-745.2);
    const Reduced e = reduced(x < lowest ? ZERO : x);
    return x < lowest ? ZERO : (1 + e.rest) * power_of_two(e.first) * power_of_two(e.second);
}

APART V expm1_of(V x) {
    const Reduced e = reduced(x < splat(-50) ? splat(-50) : x);
    const V first = power_of_two(e.first);
    return (e.rest * first + (first - power_of_two(-e.second))) * power_of_two(e.second);
}

APART V log_of(V x) {
    // x = 2^exponent (1 + f), with 1 + f between the roots of 1/2 and of 2.
    const V tiny = splat(0x1p-1022), scaled = x < tiny ? x * 0x1p54 : x;
    const Bits biased = ((Bits)scaled + ((Bits)ONE - (Bits)splat(0x1.6a09e667f3bcdp-1))) >> 52;
    const V f = (V)((Bits)scaled - (biased << 52) + (Bits)ONE) - 1;
    const V exponent = (V)(biased | (Bits)splat(0x1p52)) - (x < tiny ? splat(0x1p52 + 1077) : splat(0x1p52 + 1023));
    // log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    const V s = f / (2 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
    const V low = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
    const V middle = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17));
    const V series = z * (low + z4 * (middle + z4 * (2. / 19 + z * (2. / 21))));
    const V found = exponent * LN2_HIGH + (f - (s * (f - series) - exponent * LN2_LOW));
    const V edge = x == ZERO ? -ENDLESS : splat(__builtin_nan(""));
    return x > ZERO ? (x < ENDLESS ? found : x) : edge;
}

APART V log1p_of(V x) {
    // The second term puts back what the sum has rounded away.
    const V sum = 1 + x, lost = (x - (sum - 1)) / sum;
    return log_of(sum) + (lost == lost ? lost : ZERO);
}

// PyTensor 2's digamma has only ten digits, and the gradient of each gamma function needs it.
APART V digamma_of(V x) {
    // Ten steps of psi(y) = psi(y + 1) - 1 / y reach the range of the asymptotic series.
    V y = x > ZERO ? x : 1 - x, steps = ZERO;
    for (int step = 0; step < 10; step++, y += 1) steps += 1 / y;
    const V z = 1 / (y * y);
    const V high = 1. / 240 - z * (1. / 132 - z * (691. / 32760 - z * (1. / 12)));
    const V series = z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * high)));
    V found = log_of(y) - 0.5 / y - series - steps;
    for (int lane = 0; lane < LANES; lane++) {
        if (!(x[lane] <= 0)) continue;
        const double fraction = x[lane] - __builtin_round(x[lane]), pi = 0x1.921fb54442d18p1;
        found[lane] -= pi / __builtin_tan(pi * fraction);
    }
    return found;
}

// The same factorials are needed in every pass over counts.
static inline double remembered_lgamma(double x) {
    static double known[1024];
    if (!(x >= 1 && x < 1024 && x == (int)x)) return __builtin_lgamma(x);
    if (x > 2 && known[(int)x] == 0) known[(int)x] = __builtin_lgamma(x);
    return known[(int)x];
}

// A function of the C library, in the lanes that are in use.
template <double (*function)(double)>
APART V by_lane(V x, int lanes) {
    for (int lane = 0; lane < lanes; lane++) x[lane] = function(x[lane]);
    return x;
}
static inline double square_root(double x) { return __builtin_sqrt(x); }
static inline double error_function(double x) { return __builtin_erf(x); }
static inline double error_complement(double x) { return __builtin_erfc(x); }

// exp(x^2) erfc(x), for a normal's tail. PyTensor's own takes a second to compile.
static inline double scaled_complement(double x) {
    if (x < -27) return __builtin_inf();
    const double square = x * x, z = 0.5 / square;
    // The last factor puts back what the square has rounded away.
    if (x < 26) return __builtin_exp(square) * __builtin_erfc(x) * (1 + __builtin_fma(x, x, -square));
    // Beyond that erfc underflows, and eight terms of the asymptotic series give every digit.
    double series = 1;
    for (int odd = 13; odd > 0; odd -= 2) series = 1 - odd * z * series;
    const double root_of_pi = 0x1.c5bf891b4ef6bp0;
    return series / x / root_of_pi;
}

APART V power_of(V x, V y, int lanes) {
    for (int lane = 0; lane < lanes; lane++) x[lane] = __builtin_pow(x[lane], y[lane]);
    return x;
}

// What joins the terms of a reduction. A NaN wins each comparison, as in NumPy.

#define COMBINER(Name, start, formula)            \
    struct Name {                                 \
        INLINE V first() { return start; }        \
        INLINE V of(V a, V b) { return formula; } \
    };
COMBINER(Sum, ZERO, a + b)
COMBINER(Product, ONE, a * b)
COMBINER(Largest, -ENDLESS, a != a ? a : a > b ? a : b)
COMBINER(Least, ENDLESS, a != a ? a : a < b ? a : b)
COMBINER(Any, ZERO, a + b - a * b)

// The rows in hand, of a call's arrays.
struct Block {
    const struct Strided* arrays;
    Index start, count;
    int vectors;
    bool is_last;
};

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
// A step works on the workspace `w`. It reads its sizes and addresses from the table at `t`, and
// returns the place after them.
#define STEP(name) extern "C" EXPORTED const Index* name(double* w, const Index* t, const Block& block)
