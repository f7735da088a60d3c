"""Makes a model that differs from the user's in a few variables, and shares all the others."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pymc as pm
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable


def reapplied(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of a node's copy on other inputs of the same shapes."""
    return list(Apply(node.op, inputs, [each.type() for each in node.outputs]).outputs)


def carried_through(graphs: Sequence[Any], replacements: Mapping[Any, Any]) -> dict[Any, Any]:
    """The replacements, and a copy of each variable in the graphs that depends on one."""
    copies = dict(replacements)
    for node in toposort(graphs, blockers=list(replacements)):
        if any(each in copies for each in node.inputs):
            outputs = reapplied(node, [copies.get(each, each) for each in node.inputs])
            copies = dict(zip(node.outputs, outputs, strict=True)) | copies
    return copies


def left_out(model: pm.Model) -> set[str]:
    """The names of the user's variables that a derived model lacks."""
    return getattr(model, "left_out", set())


def derived_model(
    model: pm.Model, copies: Mapping[Any, Any], without: Collection[TensorVariable] = ()
) -> pm.Model:
    """A model with the copies in place of their originals. It follows `pm.set_data` on `model`."""
    new = pm.Model(model=None, check_bounds=model.check_bounds)
    new.left_out = {*left_out(model), *(each.name for each in without)}
    for dim, labels in model.coords.items():
        new.add_coord(dim, labels, length=model.dim_lengths[dim])
    for group in ("data_vars", "free_RVs", "observed_RVs", "deterministics", "potentials"):
        for old in dict.fromkeys(getattr(model, group)):
            if old in without:
                continue
            variable = copies.get(old, old)
            variable.name = old.name
            getattr(new, group).append(variable)
            new.add_named_variable(variable, model.named_vars_to_dims.get(old.name))
            if old in model.rvs_to_values:
                new.rvs_to_values[variable] = value = model.rvs_to_values[old]
                new.values_to_rvs[value] = variable
                new.rvs_to_transforms[variable] = model.rvs_to_transforms[old]
            if old in model.rvs_to_initial_values:
                new.rvs_to_initial_values[variable] = model.rvs_to_initial_values[old]
    return new
