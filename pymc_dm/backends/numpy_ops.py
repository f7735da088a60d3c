"""NumPy's own functions for the commonest Ops, where PyTensor's spend their time on checks."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.tensor.elemwise import Elemwise
from scipy import special

# PyTensor runs these element by element in Python when they have three inputs.
_FOLDS = {scalar.Add: np.add, scalar.Mul: np.multiply, scalar.Sub: np.subtract}
_LOGIC = {scalar.AND: np.logical_and, scalar.OR: np.logical_or}


def numpy_function(node: Any) -> Callable[..., Any] | None:
    """A function of a node's inputs that gives its one output, perhaps in another dtype."""
    if not isinstance(node.op, Elemwise) or len(node.outputs) > 1 or node.op.inplace_pattern:
        return None
    op, dtypes = node.op.scalar_op, [each.dtype for each in node.inputs]
    if isinstance(op, scalar.Cast):
        return partial(_cast, node.outputs[0].dtype)
    is_float = [each == "float64" for each in dtypes]
    if node.outputs[0].dtype == "bool":
        if type(op) in _LOGIC and dtypes == ["bool", "bool"]:
            return _LOGIC[type(op)]
        return _ufunc(op, len(dtypes)) if isinstance(op, scalar.LogicalComparison) else None
    if node.outputs[0].dtype != "float64":
        return None
    if isinstance(op, scalar.Switch):
        return np.where
    if type(op) in _FOLDS and any(is_float[:2]):
        return _FOLDS[type(op)] if len(dtypes) == 2 else partial(_folded, _FOLDS[type(op)])
    if type(op) in (scalar.Add, scalar.Mul):
        return lambda first, *rest: _folded(_FOLDS[type(op)], np.asarray(first, float), *rest)
    return _ufunc(op, len(dtypes)) if all(is_float) else None


def _ufunc(op: Any, n_inputs: int) -> np.ufunc | None:
    name, arity, _ = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    module, _, name = name.rpartition(".")
    function = getattr(special if module == "scipy.special" else np, name, None)
    return function if isinstance(function, np.ufunc) and arity == n_inputs else None


def _cast(dtype: str, values: Any) -> Any:
    """As in C. PyTensor's own raises an error at a number too large for an integer."""
    with np.errstate(invalid="ignore"):
        return np.asarray(values).astype(dtype)


def _folded(function: Callable[..., Any], *operands: Any) -> Any:
    return reduce(function, operands)
