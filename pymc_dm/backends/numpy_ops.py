"""NumPy's own functions for the commonest Ops, where PyTensor's spend their time on checks."""

from collections.abc import Callable
from copy import copy
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.scalar.math import Log1mexp, Softplus, TriGamma
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.basic import CategoricalRV
from scipy import special
from scipy.linalg.lapack import dtrtrs

# PyTensor runs these element by element in Python when they have three inputs.
_FOLDS = {scalar.Add: np.add, scalar.Mul: np.multiply, scalar.Sub: np.subtract}
_LOGIC = {scalar.AND: np.logical_and, scalar.OR: np.logical_or}
_TESTS = {scalar.IsInf: np.isinf, scalar.IsNan: np.isnan}


def numpy_function(node: Any) -> Callable[..., Any] | None:
    """A function of a node's inputs that gives its one output, perhaps in another dtype."""
    if isinstance(node.op, DimShuffle):
        return _shuffle(node.op)
    if isinstance(node.op, MakeVector):
        return lambda *entries: np.array(entries)
    if type(node.op).__name__.startswith(("AdvancedSubtensor", "AdvancedIncSubtensor")):
        return _indexing(node)
    if type(node.op).__name__ == "SolveTriangular" and node.outputs[0].dtype == "float64":
        return partial(_solved, node.op.lower, node.op.unit_diagonal)
    if isinstance(node.op, CAReduce):
        return _reduction(node)
    if isinstance(node.op, Elemwise) and len(node.outputs) == 1 and not node.op.inplace_pattern:
        return _elementwise(
            node.op.scalar_op, [e.dtype for e in node.inputs], node.outputs[0].dtype
        )
    return None


def with_quick_draws(op: Any) -> Any:
    """The same Op, with the same draws. PyTensor makes a categorical's one by one."""
    if type(op) is not CategoricalRV:
        return op
    op = copy(op)
    op.rng_fn = _categorical
    return op


def _categorical(rng: np.random.Generator, p: Any, size: Any) -> Any:
    uniform = rng.uniform(size=p.shape[:-1] if size is None else size)
    return (p.cumsum(axis=-1) < np.expand_dims(uniform, -1)).sum(axis=-1)


def _elementwise(op: Any, dtypes: list[str], dtype: str) -> Callable[..., Any] | None:
    if isinstance(op, scalar.Cast):
        return partial(_cast, dtype)
    if isinstance(op, scalar.Second):
        return _filled
    if dtype == "bool":
        if type(op) in _LOGIC and dtypes == ["bool", "bool"]:
            return _LOGIC[type(op)]
        is_comparison = isinstance(op, scalar.LogicalComparison)
        return _ufunc(op, len(dtypes)) if is_comparison else _TESTS.get(type(op))
    if dtype not in ("float64", "int64"):
        return None
    if isinstance(op, scalar.Switch):
        return np.where
    if type(op) in _FOLDS and dtype in dtypes[:2]:
        return _FOLDS[type(op)] if len(dtypes) == 2 else partial(_folded, _FOLDS[type(op)])
    if type(op) in (scalar.Add, scalar.Mul):
        return lambda first, *rest: _folded(_FOLDS[type(op)], np.asarray(first, dtype), *rest)
    if dtype != "float64" or ("float64" not in dtypes and dtypes != ["int64"]):
        return None
    function = _WITHOUT_UFUNC.get(type(op)) or _ufunc(op, len(dtypes))
    if function is None or set(dtypes) == {"float64"}:
        return function
    return lambda *operands: function(*[np.asarray(each, dtype) for each in operands])


def _ufunc(op: Any, n_inputs: int) -> np.ufunc | None:
    name, arity, _ = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    module, _, name = name.rpartition(".")
    function = getattr(special if module == "scipy.special" else np, name, None)
    return function if isinstance(function, np.ufunc) and arity == n_inputs else None


def _reduction(node: Any) -> Callable[..., Any] | None:
    op, dtypes = node.op.scalar_op, {node.inputs[0].dtype, node.outputs[0].dtype}
    if dtypes == {"float64"}:
        function = _FOLDS.get(type(op)) or _ufunc(op, 2)
    else:
        function = _LOGIC.get(type(op)) if dtypes == {"bool"} else None
    return None if function is None else partial(function.reduce, axis=node.op.axis)


def _indexing(node: Any) -> Callable[..., Any] | None:
    """For arrays of whole numbers along the leading axes, such as a group's label in each row."""
    op, adds = node.op, hasattr(node.op, "set_instead_of_inc")
    is_whole = all("int" in getattr(each.type, "dtype", "") for each in node.inputs[1 + adds :])
    if not is_whole or any(isinstance(each, slice) for each in getattr(op, "idx_list", ())):
        return None
    if not adds:
        return lambda array, *indices: array[indices]
    is_plain = not (op.set_instead_of_inc or getattr(op, "ignore_duplicates", False))
    return _added_at if is_plain and node.outputs[0].dtype == "float64" else None


def _added_at(array: Any, increments: Any, *indices: Any) -> Any:
    places = np.arange(array.size).reshape(array.shape)[indices]
    weights = np.broadcast_to(increments, places.shape).ravel()
    return array + np.bincount(places.ravel(), weights, array.size).reshape(array.shape)


def _solved(is_lower: bool, has_unit_diagonal: bool, matrix: Any, right: Any) -> Any:
    """As in PyTensor, a singular matrix gives NaN."""
    if not right.size:
        return right
    solution, failed = dtrtrs(matrix, right, is_lower, 0, has_unit_diagonal)
    return np.full(right.shape, np.nan) if failed else solution


def _shuffle(op: Any) -> Callable[..., Any]:
    kept = [each for each in op.new_order if each != "x"]
    dropped, order = tuple(op.drop), [sorted(kept).index(each) for each in kept]
    index = (*(None if each == "x" else slice(None) for each in op.new_order), ...)
    return lambda values: np.asarray(values).squeeze(dropped).transpose(order)[index]


def _cast(dtype: str, values: Any) -> Any:
    """As in C. PyTensor's own raises an error at a number too large for an integer."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values).astype(dtype)


def _filled(like: Any, values: Any) -> Any:
    return np.full(np.broadcast(like, values).shape, values)


def _folded(function: Callable[..., Any], *operands: Any) -> Any:
    return reduce(function, operands)


def _softplus(x: Any) -> Any:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# PyTensor calls a Python function for each element of these.
_WITHOUT_UFUNC: dict[type, Callable[..., Any]] = {
    Softplus: _softplus,
    Log1mexp: _log1mexp,
    TriGamma: partial(special.zeta, 2),
}
