"""Keeps an infinite bound of a truncated or censored distribution from making its gradient NaN."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import InterpolatedRV, TruncatedNormalRV
from pymc.distributions.truncated import TruncatedRV
from pytensor import scalar
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

# With one input infinite, the result of each of these does not change with the others.
_ARITHMETIC = (
    scalar.Add,
    scalar.Sub,
    scalar.Mul,
    scalar.TrueDiv,
    scalar.Pow,
    scalar.GammaInc,
    scalar.GammaIncC,
)


def bounds_in(
    graphs: Sequence[TensorVariable], free: Sequence[TensorVariable] = ()
) -> list[TensorVariable]:
    """The bounds of each distribution in these graphs, as far back as the `free` variables."""
    return [
        bound
        for node in toposort(graphs, blockers=free)
        if isinstance(node.op, CensoredRV | TruncatedNormalRV | TruncatedRV)
        for bound in node.inputs[-2:]
    ]


def with_plain_constants(distribution: TensorVariable) -> TensorVariable:
    """Fold the padded constants that PyMC must see as constants.

    It takes a padded infinity for a real bound, whose gradient is then NaN. And it reads the
    table of a `pm.Interpolated` while it builds the graph.
    """
    nodes, folded = toposort([distribution]), {}
    tables = {e for node in nodes if isinstance(node.op, InterpolatedRV) for e in node.inputs}
    for each in ancestors([distribution]):
        if (source := unpadded(each)) is each or not isinstance(source, Constant):
            continue
        if each in tables or (source.data.size == 1 and np.isinf(source.data).all()):
            folded[each] = pt.constant(source.data.reshape(each.type.shape), dtype=each.dtype)
    return clone_replace(distribution, folded) if folded else distribution


def may_hide_infinity(bound: TensorVariable) -> bool:
    """Whether PyMC could take an infinite entry for a real bound, as it would in `[0, -inf]`."""
    source = unpadded(bound)
    if not isinstance(source, Constant):
        return bool(bound.dtype.startswith("float"))
    return bool(source.data.size > 1 and np.isinf(source.data).any())


def stopped_at_infinities(graph: TensorVariable, free: Sequence[TensorVariable]) -> TensorVariable:
    """The same values, with no gradient through a sum or product that has an infinite term."""
    copies: dict[Any, Any] = {each: each for each in free}
    for node in toposort([graph], blockers=free):
        if not any(each in copies for each in node.inputs):
            continue
        inputs = [copies.get(each, each) for each in node.inputs]
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, _ARITHMETIC):
            inputs = [
                _stopped(each, inputs[:place] + inputs[place + 1 :]) if old in copies else each
                for place, (each, old) in enumerate(zip(inputs, node.inputs, strict=True))
            ]
        copies.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    stopped: TensorVariable = copies.get(graph, graph)
    return stopped


def _stopped(term: TensorVariable, others: Sequence[TensorVariable]) -> TensorVariable:
    flags = [pt.isinf(each) | pt.isnan(each) for each in others if not _is_plainly_finite(each)]
    # A switch drops the NaN of 0 * inf, where a product with a mask would keep it.
    return pt.switch(reduce(or_, flags), disconnected_grad(term), term) if flags else term


def _is_plainly_finite(variable: TensorVariable) -> bool:
    source = unpadded(variable)
    return isinstance(source, Constant) and bool(np.isfinite(source.data).all())


def unpadded(variable: TensorVariable) -> TensorVariable:
    """A variable before any change of its axes."""
    while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
        (variable,) = variable.owner.inputs
    return variable
