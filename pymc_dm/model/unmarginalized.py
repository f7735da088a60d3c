"""Undoes `pymc_extras.marginalize`, so that the model is read as it was written.

That package's `unmarginalize` copies the pm.Data, and that of version 0.12 fails on PyMC 6.5. Each
of its Ops holds the original graph, with the summed variable as the first output.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_dm.backends.lock import builds_graphs
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.derived import derived_model, reapplied


@builds_graphs
def unmarginalized(model: pm.Model) -> pm.Model:
    """The model itself, unless variables were summed out of it. They are then free again."""
    if not any(_is_marginal(each.owner.op) for each in model.basic_RVs):
        return model
    copies: dict[Any, Any] = {}
    summed = _inline([*model.basic_RVs, *model.deterministics, *model.potentials], copies)
    whole = derived_model(model, copies)
    for variable, name, dims in summed:
        if name is None:
            raise UnsupportedModelError(
                "pymc_extras.marginalize has not kept the name of a variable that it summed out. "
                "Pass the model as it was before that call."
            )
        whole.register_rv(variable, name, dims=dims or None)
    return whole


def _is_marginal(op: Any) -> bool:
    """By name, since the package is optional and its versions keep the class in other modules."""
    return any(
        each.__name__ == "MarginalRV" and each.__module__.startswith("pymc_extras.")
        for each in type(op).__mro__
    )


def _inline(graphs: Sequence[Any], copies: dict[Any, Any], is_inner: bool = False) -> list[Any]:
    """Add the graphs to `copies`, with those Ops opened. List (summed variable, name, dims)."""
    summed = []
    for node in toposort(graphs):
        op, inputs = node.op, [copies.get(each, each) for each in node.inputs]
        if _is_marginal(op):
            inner = dict(zip(op.inner_inputs, inputs, strict=True))
            nested = _inline(op.inner_outputs, inner, is_inner=True)
            outputs = [inner[each] for each in op.inner_outputs]
            name = getattr(op, "marginalized_name", node.outputs[0].name)
            dims = op.marginalized_dims if hasattr(op, "marginalized_dims") else op.dims
            summed += [(outputs[0], name, tuple(getattr(e, "data", e) for e in dims)), *nested]
        elif is_inner or any(each in copies for each in node.inputs):
            outputs = reapplied(node, inputs)
        else:
            continue
        copies.update(zip(node.outputs, outputs, strict=True))
    return summed
