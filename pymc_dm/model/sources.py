"""Finds the arrays through which the data enter a distribution, and puts them in a plain form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_dm.backends.functions import interpret
from pymc_dm.model.observations import current_value
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.row_axis import indices, row_axes
from pymc_dm.model.substitution import substituted


def sources(graphs: Sequence[TensorVariable], parameters: Parameters) -> dict[TensorVariable, bool]:
    """The arrays that depend on data alone, and that something random uses directly.

    With each goes whether it is used as a number, and not only as a shape or an index.
    """
    random, used = set(parameters.variables), dict.fromkeys(graphs, False)
    for node in toposort(graphs, blockers=parameters.variables):
        if isinstance(node.op, MeasurableOp) or not random.isdisjoint(node.inputs):
            random.update(node.outputs)
            is_arithmetic = isinstance(node.op, Elemwise) and _is_real(node.outputs[0])
            used |= {each: is_arithmetic or used.get(each, False) for each in node.inputs}
    return {
        each: is_number or _is_real(each)
        for each, is_number in used.items()
        if each not in random and isinstance(each.type, TensorType)
    }


def axes_of_length(n: int, arrays: Sequence[TensorVariable]) -> dict[TensorVariable, int]:
    """The first axis of this length, in each array of data that has one."""
    arrays = [each for each in arrays if each.ndim]
    shapes = [value.shape for value in interpret([], arrays)()]
    return {each: s.index(n) for each, s in zip(arrays, shapes, strict=True) if n in s}


def in_plain_form(graphs: Sequence[TensorVariable], parameters: Parameters) -> list[TensorVariable]:
    """The same values, with dense products, and with ``f(x)[rows]`` as ``f(x[rows])``."""
    for node in toposort(graphs, blockers=parameters.variables):
        for rewrite in (_dense_product, _selected_first, _each_rows_own):
            if (plain := rewrite(node, parameters)) is not None:
                graphs = substituted(graphs, {node.outputs[0]: plain}, parameters.variables)
                return in_plain_form(graphs, parameters)
    return list(graphs)


def _is_real(variable: TensorVariable) -> bool:
    return str(getattr(variable, "dtype", "")).startswith("float")


def _dense_product(node: Any, parameters: Parameters) -> TensorVariable | None:
    is_sparse = [hasattr(each.type, "format") for each in node.inputs]
    # By name, since importing pytensor.sparse is slow.
    name = type(getattr(node.op, "core_op", node.op)).__name__
    if name not in ("Dot", "StructuredDot") or sum(is_sparse) != 1:
        return None
    first, second = (e.toarray() if hasattr(e.type, "format") else e for e in node.inputs)
    return first @ second


def _selected_first(node: Any, parameters: Parameters) -> TensorVariable | None:
    """A mask or a slice of the rows, moved from the parameters to the data that they come from."""
    if not isinstance(node.op, Subtensor | AdvancedSubtensor) or not indices(node):
        return None
    whole, (rows, *others) = node.inputs[0], indices(node)
    is_mask = getattr(rows, "dtype", "") == "bool" and rows.ndim == 1
    is_slice = isinstance(rows, slice) and rows != slice(None)
    if not (is_mask or is_slice) or any(getattr(each, "ndim", 0) for each in others):
        return None
    if is_mask and rows not in sources([rows], parameters):
        return None
    n, axes = _rows_of(whole, parameters)
    # A mask that keeps every row is a covariate like any other.
    if not axes or (is_mask and _length(node.outputs[0], parameters) == n):
        return None
    kept = {each: each[(slice(None),) * axis + (rows,)] for each, axis in axes.items()}
    kept |= summaries(sources([whole], parameters), axes)
    (selected,) = substituted([whole], kept, parameters.variables)
    return selected[(slice(None), *others)]


def _each_rows_own(node: Any, parameters: Parameters) -> TensorVariable | None:
    """``mu[np.arange(n), z]``, for any number of rows."""
    if not isinstance(node.op, AdvancedSubtensor) or len(indices(node)) < 2:
        return None
    whole, (rows, *others) = node.inputs[0], indices(node)
    if getattr(rows, "ndim", 0) != 1 or rows not in sources([rows], parameters):
        return None
    n, axes = _rows_of(whole, parameters)
    if not axes or rows.dtype == "bool" or not np.array_equal(current_value(rows), np.arange(n)):
        return None
    return whole[(pt.arange(whole.shape[0]), *others)]


def _rows_of(
    array: TensorVariable, parameters: Parameters
) -> tuple[int, dict[TensorVariable, int]]:
    """The length of an array of parameters, and the covariates that it is computed from by rows."""
    found = sources([array], parameters)
    if array in found or not _is_real(array) or not any(each.ndim for each in found):
        return 0, {}
    n = _length(array, parameters)
    axes = axes_of_length(n, list(found))
    is_by_rows = row_axes([array], axes, [*parameters.variables, *found]).get(array) == 0
    return n, axes if is_by_rows else {}


def _length(array: TensorVariable, parameters: Parameters) -> int:
    length = interpret([parameters.vector], parameters.in_terms_of_vector([array.shape[0]]))
    return int(length(parameters.initial_vector())[0])


def summaries(
    found: dict[TensorVariable, bool], axes: dict[TensorVariable, int]
) -> dict[TensorVariable, TensorVariable]:
    """The numbers that are computed from all the rows of some arrays, such as ``x.std()``."""
    derived = row_axes(list(found), axes)
    return {e: e for e, is_number in found.items() if is_number and e in derived and e not in axes}
