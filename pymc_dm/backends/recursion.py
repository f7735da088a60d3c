"""The one recursion of a Markov chain, which run either way gives forward-backward and Viterbi."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.c.op import COp

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import compile_for
from pymc_dm.backends.lock import builds_graphs

# From (series, state) first vectors, (series or 1, step or 1, from, to) matrices and (state,
# series, time) densities, to the vector that reaches each time, before its densities.
Recursion = Callable[[Array, Array, Array], Array]


@builds_graphs
def recursion(backend: str, *, maximises: bool = False) -> Recursion:
    """``v[t + 1] = normalised(v[t] * density[t]) @ matrix[t]``, or with maxima for the sums."""
    inputs = [pt.dmatrix(), pt.dtensor4(), pt.dtensor3(), pt.bscalar()]
    function, _ = compile_for("c" if backend == "c" else "python", inputs, [_Recursion()(*inputs)])
    flag = np.array(maximises, dtype=np.int8)
    return lambda first, matrices, densities: function(first, matrices, densities, flag)[0]


class _Recursion(COp):
    __props__ = ()
    # So the C backend gives it a module of its own.
    is_slow_in_python = True

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Without a compiler: all the running products of the steps, by repeated doubling."""
        first, matrices, densities, maximises = inputs
        by_time = np.moveaxis(densities, 0, -1)

        def product(left: Array, right: Array) -> Array:
            found = (
                (left[..., None] * right[..., None, :, :]).max(-2) if maximises else left @ right
            )
            return np.asarray(found / (found.max(axis=(-2, -1), keepdims=True) + 1e-300))

        # Each step ends with the next densities, and the first has the first vector in every row.
        start = (first * by_time[:, 0])[:, None, None, :].repeat(first.shape[1], axis=2)
        steps = np.concatenate([start, matrices * by_time[:, 1:, None, :]], axis=1)
        for span in 2 ** np.arange(steps.shape[1].bit_length()):
            steps[:, span:] = product(steps[:, :-span], steps[:, span:])
        filtered = steps[:, :-1, 0] / (steps[:, :-1, 0].sum(axis=-1, keepdims=True) + 1e-300)
        terms = filtered[..., None] * matrices
        later = terms.max(axis=-2) if maximises else terms.sum(axis=-2)
        outputs[0][0] = np.moveaxis(np.concatenate([first[:, None], later], axis=1), -1, 0)

    def c_code(self, node: Apply, name: str, inputs: Any, outputs: Any, sub: Any) -> str:
        (first, matrices, densities, maximises), (out,) = inputs, outputs
        return f"""{{
        npy_intp* dims = PyArray_DIMS({densities});
        const npy_intp k = dims[0];
        const bool by_series = PyArray_DIM({matrices}, 0) > 1;
        const bool by_step = PyArray_DIM({matrices}, 1) > 1;
        const bool maximises = *(npy_int8*)PyArray_DATA({maximises});
        Py_XDECREF({out});
        {out} = (PyArrayObject*)PyArray_ZEROS(3, dims, NPY_FLOAT64, 0);
        if (!{out}) {{ {sub["fail"]} }}
        #define AT3(array, i, j, l) (*(double*)PyArray_GETPTR3(array, i, j, l))
        for (npy_intp s = 0; s < dims[1]; s++) {{
            for (npy_intp i = 0; i < k; i++)
                AT3({out}, i, s, 0) = *(double*)PyArray_GETPTR2({first}, s, i);
            for (npy_intp t = 0; t + 1 < dims[2]; t++) {{
                double total = 1e-300;
                for (npy_intp i = 0; i < k; i++)
                    total += AT3({out}, i, s, t) * AT3({densities}, i, s, t);
                for (npy_intp i = 0; i < k; i++) {{
                    const double share = AT3({out}, i, s, t) * AT3({densities}, i, s, t) / total;
                    for (npy_intp j = 0; j < k; j++) {{
                        const double term = share * *(double*)PyArray_GETPTR4(
                            {matrices}, s * by_series, t * by_step, i, j);
                        double& next = AT3({out}, j, s, t + 1);
                        next = !maximises ? next + term : term > next ? term : next;
                    }}
                }}
            }}
        }}
        #undef AT3
        }}"""

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (1,)
