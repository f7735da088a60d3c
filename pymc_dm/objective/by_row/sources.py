"""The chain rule from the predictors' sources to the parameter vector. It touches no row."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.objective.by_row.predictors import only_rearranges

# A difference along a step of the covariance's root spans this many standard errors.
_STEP = 0.01
# How many coordinates one call moves. Each takes memory for all the sources.
_AT_ONCE = 200


class Sources:
    """Graphs of the parameter vector, flattened and laid end to end.

    Coefficients are only picked from the vector. Any other source, such as a spread, is curved.
    """

    def __init__(
        self, graphs: Sequence[TensorVariable], vector: TensorVariable, moves: Array
    ) -> None:
        """`moves` has a mask of the coordinates that feed each graph."""
        self._is_curved = np.array([not only_rearranges(each, vector) for each in graphs])
        picked = [e.ravel() for e, c in zip(graphs, self._is_curved, strict=True) if not c]
        curved = [e.ravel() for e, c in zip(graphs, self._is_curved, strict=True) if c]
        self._coordinates = np.flatnonzero(moves[self._is_curved].any(axis=0))
        self._sizes = interpret([vector], [each.size for each in graphs])
        self._picked = interpret([vector], picked)
        if curved:
            values, slope, move = pt.concatenate(curved), pt.dvector(), vector.type()
            gradient = pt.grad(None, vector, known_grads={values: slope})
            columns = pt.grad(
                None, [slope, vector], known_grads={gradient: move}, disconnected_inputs="ignore"
            )
            self._curved = interpret([vector], [values])
            several = pt.tensor(dtype="float64", shape=(None, *move.type.shape))
            self._columns = interpret(
                [vector, slope, several], vectorize_graph(columns, {move: several})
            )

    def edges(self, x: Array) -> Array:
        """Where each source starts, and where the last one ends."""
        return np.cumsum([0, *self._sizes(x)])

    def derivatives(self, x: Array, slope: Array) -> tuple[sparse.csr_array, Array]:
        """The (entry, coordinate) Jacobian, and the Hessian of ``slope @ sources``."""
        is_curved, bends = self._curved_entries(x), np.zeros((len(x), len(x)))
        of_curved = np.zeros((is_curved.sum(), len(x)))
        for start in range(0, len(self._coordinates), _AT_ONCE):
            some = self._coordinates[start : start + _AT_ONCE]
            moves = some[:, None] == np.arange(len(x))
            of_curved.T[some], bends[some] = self._columns(x, slope[is_curved], moves)
        rows, columns = np.nonzero(of_curved)
        picked = np.concatenate([[], *self._picked(np.arange(len(x)))]).astype(int)
        values = np.append(of_curved[rows, columns], np.ones(len(picked)))
        rows = np.append(np.flatnonzero(is_curved)[rows], np.flatnonzero(~is_curved))
        places = rows, np.append(columns, picked)
        return sparse.csr_array((values, places), shape=(len(slope), len(x))), bends

    def second_differences(self, x: Array, steps: Array) -> Array:
        """Each entry's second derivatives along the columns of `steps`, summed."""
        is_curved = self._curved_entries(x)
        total = np.zeros(len(is_curved))
        if is_curved.any():
            (here,) = self._curved(x)
            for step in _STEP * steps.T:
                total[is_curved] += self._curved(x + step)[0] + self._curved(x - step)[0] - 2 * here
        return total / _STEP**2

    def _curved_entries(self, x: Array) -> Array:
        return np.repeat(self._is_curved, np.diff(self.edges(x)))
