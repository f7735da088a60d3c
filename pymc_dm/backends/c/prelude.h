// What each generated module begins with. `w` is the workspace, and `t` runs through a kernel's
// table of sizes and addresses.
#include <Python.h>
#include <math.h>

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
typedef Py_ssize_t Index;

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 16")
#define ZERO (V{})
#define ONE splat(1)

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
    const V edge = x == ZERO ? splat(-INFINITY) : splat(NAN);
    return x > ZERO ? (x < splat(INFINITY) ? found : x) : edge;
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
        const double fraction = x[lane] - round(x[lane]), pi = 0x1.921fb54442d18p1;
        found[lane] -= pi / tan(pi * fraction);
    }
    return found;
}

// The same factorials are needed in every pass over counts.
static inline double remembered_lgamma(double x) {
    static double known[1024];
    if (!(x >= 1 && x < 1024 && x == (int)x)) return lgamma(x);
    if (x > 2 && known[(int)x] == 0) known[(int)x] = lgamma(x);
    return known[(int)x];
}

// The rows in hand. With no rows at all there is still one block, so that totals are set.
struct Block {
    Index start, count;
    int vectors;
    bool is_last;
    Block(Index start, Index rows) : start(start), is_last(start + BLOCK >= rows) {
        count = is_last ? rows - start : BLOCK;
        vectors = (count + LANES - 1) / LANES;
    }
};

#define FOR_EACH_BLOCK                                                                    \
    const Index* loop = t;                                                                \
    for (Block block(0, rows); block.start == 0 || block.start < rows;                    \
         block = Block(block.start + BLOCK, rows))                                        \
        if ((t = loop))

// Copies between an array and its slots.

APART const Index* load_once(double* w, const Index* t, const double* array) {
    t++;
    for (Index left = *t++; left--; t += 2) w[t[1]] = array[t[0]];
    return t;
}

APART const Index* load_by_row(double* w, const Index* t, const double* array, const Block& block) {
    const Index width = *t++, count = block.count;
    for (Index left = *t++; left--; t += 2) {
        const double* from = array + block.start * width + t[0];
        double* slot = w + t[1];
        if (count == BLOCK) {
            UNROLLED for (int i = 0; i < BLOCK; i++) slot[i] = from[i * width];
        } else {
            // The spare lanes repeat a real row, so that they can raise no error of their own.
            for (int i = 0; i < block.vectors * LANES; i++) slot[i] = from[(i < count) * i * width];
        }
    }
    return t;
}

APART const Index* store_once(const double* w, const Index* t, double* array) {
    for (Index left = *t++; left--;) *array++ = w[*t++];
    return t;
}

APART const Index* store_by_row(const double* w, const Index* t, double* array, const Block& block) {
    const Index width = *t++, count = block.count;
    for (Index entry = 0; entry < width; entry++) {
        double* to = array + block.start * width + entry;
        const double* slot = w + *t++;
        if (count == BLOCK) {
            UNROLLED for (int i = 0; i < BLOCK; i++) to[i * width] = slot[i];
        } else {
            for (int i = 0; i < count; i++) to[i * width] = slot[i];
        }
    }
    return t;
}

// Reductions and matrix products. A NaN wins each comparison, as in NumPy.

#define COMBINER(Name, start, formula)             \
    struct Name {                                  \
        INLINE V first() { return splat(start); }  \
        INLINE V of(V a, V b) { return formula; }  \
    };
COMBINER(Sum, 0, a + b)
COMBINER(Product, 1, a * b)
COMBINER(Largest, -INFINITY, a != a ? a : a > b ? a : b)
COMBINER(Least, INFINITY, a != a ? a : a < b ? a : b)
COMBINER(All, 1, a * b)
COMBINER(Any, 0, a + b - a * b)

struct ByRow { INLINE V at(const double* slot, int v) { return ((const V*)slot)[v]; } };
struct Shared { INLINE V at(const double* slot, int) { return splat(*slot); } };

template <class Only>
INLINE V term(const double* w, const Index* t, int v) { return Only::at(w + t[0], v); }
template <class Left, class Right>
INLINE V term(const double* w, const Index* t, int v) { return Left::at(w + t[0], v) * Right::at(w + t[1], v); }

// Combines the terms of one entry into each of `N` vectors.
template <int N, class Combiner, class... Factors>
INLINE const Index* fold(V* totals, const double* w, const Index* t, Index terms) {
    UNROLLED for (int v = 0; v < N; v++) totals[v] = Combiner::first();
    for (; terms--; t += sizeof...(Factors)) {
        UNROLLED for (int v = 0; v < N; v++) totals[v] = Combiner::of(totals[v], term<Factors...>(w, t, v));
    }
    return t;
}

template <class Combiner, class... Factors>
APART const Index* fold_once(double* w, const Index* t) {
    const Index entries = *t++, terms = *t++;
    for (Index left = entries; left--;) {
        V total;
        t = fold<1, Combiner, Factors...>(&total, w, t, terms);
        w[*t++] = total[0];
    }
    return t;
}

template <class Combiner, class... Factors>
APART const Index* fold_by_row(double* w, const Index* t, const Block&) {
    const Index entries = *t++, terms = *t++;
    for (Index left = entries; left--;) {
        V totals[VECTORS];
        t = fold<VECTORS, Combiner, Factors...>(totals, w, t, terms);
        V* slot = (V*)(w + *t++);
        UNROLLED for (int v = 0; v < VECTORS; v++) slot[v] = totals[v];
    }
    return t;
}

// Each lane keeps a total of its own, until the last block joins them.
template <class Combiner, class... Factors>
APART const Index* fold_over_rows(double* w, const Index* t, const Block& block) {
    const Index entries = *t++, terms = *t++;
    for (Index left = entries; left--; t += 2) {
        V totals[VECTORS];
        t = fold<VECTORS, Combiner, Factors...>(totals, w, t, terms);
        V* running = (V*)(w + t[0]);
        V total = block.start ? *running : Combiner::first();
        if (!block.is_last) {
            UNROLLED for (int v = 0; v < VECTORS; v++) total = Combiner::of(total, totals[v]);
            *running = total;
            continue;
        }
        V row;
        for (int lane = 0; lane < LANES; lane++) row[lane] = lane;
        UNROLLED for (int v = 0; v < VECTORS; v++, row += LANES)
            total = row < splat(block.count) ? Combiner::of(total, totals[v]) : total;
        V joined = total;
        for (int lane = 1; lane < LANES; lane++) joined = Combiner::of(joined, splat(total[lane]));
        w[t[1]] = joined[0];
    }
    return t;
}

// The module's one function: run(kernel, workspace, table, rows, *inputs, *outputs).

#define KERNEL(name) static void name(double* w, const Index* t, double** arrays, Index rows)
typedef void (*Kernel)(double*, const Index*, double**, Index);
extern const Kernel KERNELS[];

// The caller holds each array, and the interpreter's lock, for the whole call.
static void* memory_of(PyObject* array, Index* bytes) {
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS) < 0) return NULL;
    *bytes = view.len;
    void* memory = view.buf;
    PyBuffer_Release(&view);
    return memory;
}

static PyObject* run(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
    Index bytes = 0;
    const Index kernel = PyLong_AsSsize_t(arguments[0]), rows = PyLong_AsSsize_t(arguments[3]);
    double* w = (double*)memory_of(arguments[1], &bytes);
    const Index* t = (const Index*)memory_of(arguments[2], &bytes);
    double** arrays = PyMem_New(double*, count);
    if (!arrays) return PyErr_NoMemory();
    for (Index place = 0; place < count - 4 && !PyErr_Occurred(); place++, t += 2) {
        arrays[place] = (double*)memory_of(arguments[place + 4], &bytes);
        if (!PyErr_Occurred() && bytes != (Index)sizeof(double) * (t[0] ? rows : 1) * t[1])
            PyErr_SetString(PyExc_ValueError, "The shapes of the arrays do not match.");
    }
    if (!PyErr_Occurred()) KERNELS[kernel](w, t, arrays, rows);
    PyMem_Free(arrays);
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef METHODS[] = {{"run", (PyCFunction)run, METH_FASTCALL, NULL}, {NULL}};
static PyModuleDef DEFINITION = {PyModuleDef_HEAD_INIT, MODULE, NULL, 0, METHODS};
PyMODINIT_FUNC MODULE_INIT(void) { return PyModuleDef_Init(&DEFINITION); }
