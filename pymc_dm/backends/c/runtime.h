// The one module that Python calls, for every graph. It runs a kernel's steps in turn, and has
// the steps that do not depend on the graph.
#include <Python.h>

// Copies between an array and its slots.

// One of a call's arrays, in any layout. The distances are in bytes.
struct Strided {
    char* memory;
    Index row_stride;
    // From a row's first entry to each of its entries.
    const Index* offsets;
};

INLINE double& number(char* place) { return *(double*)place; }

STEP(load_once) {
    const Strided& array = block.arrays[*t++];
    for (Index left = *t++; left--; t += 2) w[t[1]] = number(array.memory + array.offsets[t[0]]);
    return t;
}

STEP(load_by_row) {
    const Strided& array = block.arrays[*t++];
    const Index stride = array.row_stride, count = block.count;
    for (Index left = *t++; left--; t += 2) {
        char* from = array.memory + block.start * stride + array.offsets[t[0]];
        double* slot = w + t[1];
        if (count < BLOCK) {
            // The spare lanes repeat a real row, so that they can raise no error of their own.
            for (int i = 0; i < block.vectors * LANES; i++) slot[i] = number(from + (i < count) * i * stride);
        } else if (stride == sizeof(double)) {
            UNROLLED for (int v = 0; v < VECTORS; v++) ((V*)slot)[v] = ((V*)from)[v];
        } else {
            UNROLLED for (int i = 0; i < BLOCK; i++) slot[i] = number(from + i * stride);
        }
    }
    return t;
}

STEP(store_once) {
    const Strided& array = block.arrays[*t++];
    const Index* offset = array.offsets;
    for (Index left = *t++; left--;) number(array.memory + *offset++) = w[*t++];
    return t;
}

STEP(store_by_row) {
    const Strided& array = block.arrays[*t++];
    const Index stride = array.row_stride, count = block.count, *offset = array.offsets;
    for (Index left = *t++; left--;) {
        char* to = array.memory + block.start * stride + *offset++;
        const double* slot = w + *t++;
        if (count == BLOCK && stride == sizeof(double)) {
            UNROLLED for (int v = 0; v < VECTORS; v++) ((V*)to)[v] = ((const V*)slot)[v];
        } else {
            for (int i = 0; i < count; i++) number(to + i * stride) = slot[i];
        }
    }
    return t;
}

// Reductions and matrix products.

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
INLINE const Index* fold_once(double* w, const Index* t, const Block&) {
    const Index entries = *t++, terms = *t++;
    for (Index left = entries; left--;) {
        V total;
        t = fold<1, Combiner, Factors...>(&total, w, t, terms);
        w[*t++] = total[0];
    }
    return t;
}

template <class Combiner, class... Factors>
INLINE const Index* fold_by_row(double* w, const Index* t, const Block&) {
    const Index entries = *t++, terms = *t++;
    for (Index left = entries; left--;) {
        V totals[VECTORS];
        t = fold<VECTORS, Combiner, Factors...>(totals, w, t, terms);
        V* slot = (V*)(w + *t++);
        UNROLLED for (int v = 0; v < VECTORS; v++) slot[v] = totals[v];
    }
    return t;
}

// Joins the lanes. It is not a template, which would take much longer to compile.
APART double joined(V (*combined)(V, V), V total) {
    V all = total;
    for (int lane = 1; lane < LANES; lane++) all = combined(all, splat(total[lane]));
    return all[0];
}

// Each lane keeps a total of its own, until the last block.
template <class Combiner, class... Factors>
INLINE const Index* fold_over_rows(double* w, const Index* t, const Block& block) {
    const Index entries = *t++, terms = *t++, width = terms * sizeof...(Factors);
    V rows_of_first;
    for (int lane = 0; lane < LANES; lane++) rows_of_first[lane] = lane;
    for (Index left = entries; left--; t += width + 2) {
        V* running = (V*)(w + t[width]);
        // With two totals, a term need not wait for the one before.
        V even = block.start ? *running : Combiner::first(), odd = Combiner::first();
        for (const Index* at = t; at < t + width; at += sizeof...(Factors)) {
            if (block.count == BLOCK) {
                UNROLLED for (int v = 0; v < VECTORS; v += 2) {
                    even = Combiner::of(even, term<Factors...>(w, at, v));
                    odd = Combiner::of(odd, term<Factors...>(w, at, v + 1));
                }
                continue;
            }
            V row = rows_of_first;
            for (int v = 0; v < block.vectors; v++, row += LANES)
                even = row < splat(block.count) ? Combiner::of(even, term<Factors...>(w, at, v)) : even;
        }
        *running = Combiner::of(even, odd);
        if (block.is_last) w[t[width + 1]] = joined(Combiner::of, *running);
    }
    return t;
}

#define REDUCTIONS(Name)                                                        \
    STEP(Name##_once) { return fold_once<Name, Shared>(w, t, block); }          \
    STEP(Name##_by_row) { return fold_by_row<Name, ByRow>(w, t, block); }       \
    STEP(Name##_over_rows) { return fold_over_rows<Name, ByRow>(w, t, block); }
REDUCTIONS(Sum)
REDUCTIONS(Product)
REDUCTIONS(Largest)
REDUCTIONS(Least)
REDUCTIONS(Any)
STEP(Dot_once) { return fold_once<Sum, Shared, Shared>(w, t, block); }
STEP(Dot_by_row) { return fold_by_row<Sum, ByRow, Shared>(w, t, block); }
STEP(Dot_over_rows) { return fold_over_rows<Sum, ByRow, ByRow>(w, t, block); }

// Running a kernel. program.py describes its table.

static const Index* run_steps(double* w, const Index* t, const Block& block) {
    typedef const Index* (*Step)(double*, const Index*, const Block&);
    for (Index left = *t++; left--;) t = ((Step)*t)(w, t + 1, block);
    return t;
}

static void run_kernel(double* w, const Index* t, const Strided* arrays, Index rows) {
    Block block = {arrays};
    const Index* loop = run_steps(w, t, block);
    // With no rows at all there is still one block, so that totals are set.
    for (; !block.is_last; block.start += BLOCK) {
        block.is_last = block.start + BLOCK >= rows;
        block.count = block.is_last ? rows - block.start : BLOCK;
        block.vectors = (block.count + LANES - 1) / LANES;
        t = run_steps(w, loop, block);
    }
    run_steps(w, t, block);
}

// Whether an array has these rows, if it has an axis for them, and `size` doubles in each.
static bool matches(const Py_buffer& view, Index row_axis, Index rows, Index size) {
    Index found = 1;
    for (int axis = 0; axis < view.ndim; axis++) found *= axis == row_axis ? 1 : view.shape[axis];
    const bool has_rows = row_axis < 0 || (row_axis < view.ndim && view.shape[row_axis] == rows);
    return has_rows && found == size && view.itemsize == sizeof(double);
}

// Fills `offsets` in the order that a row's entries would have in a C array.
static Strided strided(const Py_buffer& view, Index row_axis, Index size, Index* offsets) {
    Index filled = 1;
    offsets[0] = 0;
    for (int axis = view.ndim - 1; axis >= 0 && size; axis--) {
        if (axis == row_axis) continue;
        for (Index place = filled; place < filled * view.shape[axis]; place++)
            offsets[place] = offsets[place - filled] + view.strides[axis];
        filled *= view.shape[axis];
    }
    return {(char*)view.buf, row_axis < 0 ? 0 : view.strides[row_axis], offsets};
}

static void* memory_of(PyObject* array) {
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_SIMPLE) < 0) return NULL;
    void* memory = view.buf;
    PyBuffer_Release(&view);
    return memory;
}

// run(workspace, table, rows, *inputs, *outputs). The caller holds each array, and the
// interpreter's lock, for the whole call.
static PyObject* run(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
    double* w = (double*)memory_of(arguments[0]);
    const Index* t = (const Index*)memory_of(arguments[1]);
    if (!w || !t) return NULL;
    const Index rows = PyLong_AsSsize_t(arguments[2]), n_arrays = count - 3, n_entries = *t++;
    Strided* arrays = (Strided*)PyMem_Malloc(n_arrays * sizeof(Strided) + (n_entries + 1) * sizeof(Index));
    if (!arrays) return PyErr_NoMemory();
    Index* offsets = (Index*)(arrays + n_arrays);
    for (Index place = 0; place < n_arrays && !PyErr_Occurred(); place++, offsets += t[1], t += 2) {
        Py_buffer view;
        if (PyObject_GetBuffer(arguments[place + 3], &view, PyBUF_STRIDES) < 0) break;
        if (matches(view, t[0], rows, t[1])) arrays[place] = strided(view, t[0], t[1], offsets);
        else PyErr_SetString(PyExc_ValueError, "The shapes of the arrays do not match.");
        PyBuffer_Release(&view);
    }
    if (!PyErr_Occurred()) run_kernel(w, t, arrays, rows);
    PyMem_Free(arrays);
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef METHODS[] = {{"run", (PyCFunction)run, METH_FASTCALL, NULL}, {NULL}};
static PyModuleDef DEFINITION = {PyModuleDef_HEAD_INIT, "runtime", NULL, 0, METHODS};
PyMODINIT_FUNC PyInit_runtime(void) { return PyModuleDef_Init(&DEFINITION); }
