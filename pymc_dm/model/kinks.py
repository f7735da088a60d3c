"""Finds the parameters that move a kink of the density, as a Laplace's location does."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import scipy
from pytensor import scalar
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.distributions.numerics import held
from pymc_dm.model.parameters import Parameters

_FOLDS = (scalar.Abs, scalar.Sign)
_CHOICES = (scalar.LT, scalar.LE, scalar.GT, scalar.GE, scalar.Maximum, scalar.Minimum, scalar.Clip)
_POWERS = 10.0 ** np.arange(-12, 13)
_GRID = np.concatenate([-_POWERS[::-1], _POWERS])
_STEPS = 10.0 ** -np.arange(1, 9)


def kinked_coordinates(
    log_density: TensorVariable, values: TensorVariable, parameters: Parameters
) -> Array:
    """A mask of the coordinates in which the gradient jumps as an observation is passed."""
    kinked = np.zeros(parameters.size, dtype=bool)
    for margin, is_fold in _margins(log_density, values, parameters.vector):
        moved = parameters.coordinates_of(margin)
        # Many a choice is between two formulas for one smooth function.
        if (moved & ~kinked).any() and (is_fold or _bends(log_density, margin, values, parameters)):
            kinked |= moved
    return kinked


def _margins(
    graph: TensorVariable, values: TensorVariable, vector: TensorVariable
) -> Iterator[tuple[TensorVariable, bool]]:
    """Each function of a value and the parameters whose sign picks a formula."""
    of_values, of_vector = {values}, {vector}
    # An integral does not depend on the choices that place its nodes.
    placed = [each for each in ancestors([graph]) if each.owner and each.owner.op == held]
    for node in toposort([graph], blockers=placed):
        for found in (of_values, of_vector):
            if not found.isdisjoint(node.inputs):
                found.update(node.outputs)
        if not isinstance(node.op, Elemwise):
            continue
        first, *others = node.inputs
        if isinstance(node.op.scalar_op, _FOLDS) and first in of_values and first in of_vector:
            yield first, True
        for other in others if isinstance(node.op.scalar_op, _CHOICES) else ():
            if all(not found.isdisjoint([first, other]) for found in (of_values, of_vector)):
                yield first - other, False


def _bends(
    graph: TensorVariable, margin: TensorVariable, values: TensorVariable, parameters: Parameters
) -> bool:
    """Whether the log-density's slope jumps at a value where the margin changes sign."""
    start = parameters.initial_vector()
    x = start + np.random.default_rng(0).uniform(0.05, 0.3, len(start))

    def along_line(output: TensorVariable) -> Callable[[Array], Array]:
        function, row = interpret([parameters.vector, values], [output]), values.type.shape[1:]
        return lambda at: function(x, np.multiply.outer(at, np.ones(row)))[0].reshape(len(at), -1)

    # A first axis of fixed length is not the values': it may run over a quadrature's nodes.
    if margin.ndim == 0 or margin.type.shape[0] is not None:
        return False
    margin_at, log_density_at = along_line(margin), along_line(graph)
    signs = np.sign(margin_at(_GRID))
    for row, column in np.argwhere(signs[:-1] * signs[1:] < 0)[:4]:
        root = _root(margin_at, column, *_GRID[row : row + 2])
        before, here, after = (log_density_at(root + side * _STEPS) for side in (-1, 0, 1))
        with np.errstate(all="ignore"):
            # This shrinks with the step where the function is smooth.
            jumps = np.abs(before - 2 * here + after) / _STEPS[:, None]
            is_steady = [np.abs(short / long - 1) < 0.1 for long, short in pairwise(jumps)]
        if any((first & second).any() for first, second in pairwise(is_steady)):
            return True
    return False


def _root(function: Callable[[Array], Array], column: int, low: float, high: float) -> float:
    def entry(value: float) -> float:
        return float(np.nan_to_num(function(np.array([value]))[0, column]))

    return float(scipy.optimize.brentq(entry, low, high, xtol=1e-15, disp=False))
