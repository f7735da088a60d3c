"""Replaces a variable in the user's graph by one of another length."""

from collections.abc import Mapping, Sequence
from inspect import getclosurevars
from typing import Any

import pymc as pm
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import SpecifyShape

from pymc_dm.distributions.pymc_private import pymc_private

# What PyTensor raises for a graph whose shapes do not agree.
SHAPE_ERRORS = (AssertionError, IndexError, TypeError, ValueError)


def substituted(
    graphs: Sequence[TensorVariable],
    replacements: Mapping[TensorVariable, TensorVariable],
    free: Sequence[TensorVariable],
) -> list[TensorVariable]:
    """Copy graphs as far back as the `free` variables. `graph_replace` keeps each length.

    A distribution in the copy has its old size, and is of no use until `change_dist_size` has
    built it anew.
    """
    copies: dict[Any, Any] = dict(replacements)
    for node in toposort(graphs, blockers=[*replacements, *free]):
        if not any(each in copies for each in node.inputs):
            continue
        inputs = [copies.get(each, each) for each in node.inputs]
        if isinstance(node.op, CustomSymbolicDistRV):
            outputs = _custom_anew(node.op, inputs)
        elif isinstance(node.op, MeasurableOp):
            outputs = Apply(node.op, inputs, [each.type() for each in node.outputs]).outputs
        elif isinstance(node.op, SpecifyShape):
            outputs = inputs[:1]
        elif isinstance(node.op, OpFromGraph) and [e.type for e in inputs] != [
            e.type for e in node.inputs
        ]:
            # Its inner graph has the old length built in, as a softmax has on PyTensor 3.
            inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
            outputs = substituted(node.op.inner_outputs, inner, [])
        else:
            outputs = node.op.make_node(*inputs).outputs
        copies.update(zip(node.outputs, outputs, strict=True))
    return [copies.get(each, each) for each in graphs]


def _custom_anew(op: Any, inputs: list[Any]) -> list[Any]:
    """A `CustomDist(dist=)` on new inputs. Resizing one would bring back those it was made with."""
    held: dict[str, Any] = {}
    # PyMC keeps the user's functions only inside those that it registers for the Op.
    for name in ("_logprob", "_logcdf", "_support_point", "_change_dist_size"):
        held |= getclosurevars(pymc_private(name).dispatch(type(op))).nonlocals
    size, *others = inputs
    drawn = pm.CustomDist.dist(
        *others[: len(held["dist_params"])],
        **{name: held.get(name) for name in ("dist", "logp", "logcdf", "support_point")},
        signature=op.signature,
        class_name=type(op).__name__,
        size=size if isinstance(size, TensorVariable) else None,
    )
    return list(drawn.owner.outputs)
