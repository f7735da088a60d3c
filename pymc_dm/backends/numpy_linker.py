"""A Python linker that calls NumPy directly, where PyTensor's spends most of its time on checks."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.link.basic import PerformLinker
from pytensor.tensor.elemwise import Elemwise

# PyTensor runs the first two element by element in Python when they have three inputs.
_FOLDS = {scalar.Add: np.add, scalar.Mul: np.multiply, scalar.Sub: np.subtract}


class NumpyLinker(PerformLinker):
    """PyTensor's Python linker, with a short cut for elementwise Ops on floats."""

    def make_all(self, *args: Any, **kwargs: Any) -> Any:
        run, inputs, outputs, thunks, nodes = super().make_all(*args, **kwargs)
        steps = [_shortcut(node, thunk) or thunk for node, thunk in zip(nodes, thunks, strict=True)]
        last_use = {
            variable: (place, cell)
            for place, (node, thunk) in enumerate(zip(nodes, thunks, strict=True))
            for variable, cell in zip(node.inputs, thunk.inputs, strict=True)
            if variable.owner is not None and variable not in self.fgraph.outputs
        }
        done_with: list[list[Any]] = [[] for _ in nodes]
        for place, cell in last_use.values():
            done_with[place].append(cell)

        def run_steps() -> None:
            for step, cells in zip(steps, done_with, strict=True):
                step()
                for cell in cells:
                    cell[0] = None

        vars(run_steps).update(vars(run))
        return run_steps, inputs, outputs, thunks, nodes


def _shortcut(node: Any, thunk: Any) -> Callable[[], None] | None:
    function = _numpy_function(node)
    if function is None:
        return None
    inputs, (output,) = thunk.inputs, thunk.outputs

    def step() -> None:
        output[0] = np.asarray(function(*[cell[0] for cell in inputs]), np.float64)

    return step


def _numpy_function(node: Any) -> Callable[..., Any] | None:
    if not isinstance(node.op, Elemwise) or [each.dtype for each in node.outputs] != ["float64"]:
        return None
    op, is_float = node.op.scalar_op, [each.dtype == "float64" for each in node.inputs]
    if isinstance(op, scalar.Switch):
        return np.where
    if type(op) in _FOLDS and any(is_float[:2]):
        return partial(_folded, _FOLDS[type(op)])
    if type(op) in (scalar.Add, scalar.Mul):
        return lambda first, *rest: _folded(_FOLDS[type(op)], np.asarray(first, float), *rest)
    name, n_inputs, _ = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    function = getattr(np, name, None)
    is_plain = isinstance(function, np.ufunc) and n_inputs == len(is_float) and all(is_float)
    return function if is_plain else None


def _folded(function: Callable[..., Any], *operands: Any) -> Any:
    return reduce(function, operands)
