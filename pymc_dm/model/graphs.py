"""Copies parts of the user's graph into a form that can be compiled."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Cast
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.basic import AllocEmpty, MakeVector
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import Shape


def rebuild(
    outputs: Sequence[TensorVariable], replacements: Mapping[TensorVariable, TensorVariable]
) -> list[TensorVariable]:
    """Copy a graph onto new inputs, in float64, with NaN where a parameter is invalid.

    PyMC marks an invalid parameter with a log-probability of -inf, which a bounded divergence
    would take for a valid model that misses the data.
    """
    copies: dict[Any, Any] = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [copies[each] if each in copies else _widen(each) for each in node.inputs]
        for old, new in zip(node.outputs, _reapply(node, inputs), strict=True):
            copies.setdefault(old, _widen(new))
    return [copies[each] if each in copies else _widen(each) for each in outputs]


def random_ancestors(outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """The random variables that a graph still draws from."""
    return [
        variable
        for variable in ancestors(outputs)
        if variable.owner is not None
        and isinstance(variable.type, TensorType)
        and isinstance(variable.owner.op, MeasurableOp)
    ]


def distribution_inputs(
    graphs: Sequence[TensorVariable], free: Sequence[TensorVariable]
) -> Iterator[TensorVariable]:
    """The weights, and the real parameters of every distribution."""
    for each in graphs:
        if each.owner and isinstance(each.owner.op, MeasurableOp) and each not in free:
            yield from distribution_inputs(each.owner.inputs, free)
        elif isinstance(each.type, TensorType) and each.dtype.startswith("float"):
            yield each


def without_shapes_of_draws(graph: TensorVariable) -> TensorVariable:
    """Infer each shape that is taken from a draw, as a nested mixture's size is."""
    inferred = {
        each: pt.as_tensor(constant_fold([each], raise_not_constant=False)[0])
        for each in ancestors([graph])
        if each.owner is not None and isinstance(each.owner.op, Shape) and random_ancestors([each])
    }
    return clone_replace(graph, inferred) if inferred else graph


def _is_narrow(variable: Any) -> bool:
    return isinstance(variable.type, TensorType) and variable.dtype in ("float16", "float32")


def _widen(variable: Any) -> Any:
    if not _is_narrow(variable):
        return variable
    if isinstance(variable, Constant):
        return pt.constant(np.asarray(variable.data, dtype="float64"))
    return variable.astype("float64")


def _reapply(node: Any, inputs: list[Any]) -> list[Any]:
    op = node.op
    if isinstance(op, CheckParameterValue):
        value, *conditions = inputs
        return [pt.switch(pt.all(conditions), value, np.float64("nan"))]
    if any(map(_is_narrow, node.outputs)):
        if isinstance(op, Elemwise):
            # Small integers count too: PyTensor takes the logarithm of an int8 in float32.
            inputs = [each.astype("float64") for each in inputs]
            if isinstance(op.scalar_op, Cast):
                return inputs
        elif isinstance(op, MakeVector):
            return [pt.stack([each.astype("float64") for each in inputs])]
        elif isinstance(op, AllocEmpty):
            op = AllocEmpty("float64")
        elif isinstance(op, CAReduce) and op.dtype is not None:
            op = op.clone(dtype="float64", acc_dtype="float64")
    if hasattr(op, "fgraph") or (
        isinstance(op, MeasurableOp) and any(map(_is_narrow, node.outputs))
    ):
        # An inner graph has its types fixed.
        pairs = zip(inputs, node.inputs, strict=True)
        inputs = [new.astype(old.dtype) if _is_narrow(old) else new for new, old in pairs]
    return list(op.make_node(*inputs).outputs)
