"""The model's current observed values, and the rest of the data that it holds."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.backends.shared import replaced, storage_of


def observed_variables(model: Model) -> list[TensorVariable]:
    """Each observed variable once: PyMC 5's `sample_posterior_predictive` lists them again."""
    return list(dict.fromkeys(model.observed_RVs))


def data_source(model: Model, observed: TensorVariable) -> TensorVariable:
    """What the user passed as `observed`, before PyMC cast it and so hid a 2.5 or a NaN."""
    source = model.rvs_to_values[observed]
    while source.owner and isinstance(getattr(source.owner.op, "scalar_op", None), Cast):
        source = source.owner.inputs[0]
    return source


def current_value(variable: TensorVariable) -> Array:
    """The value of a variable that depends on data alone. It is not a copy."""
    value: Any
    if isinstance(variable, SharedVariable):
        value = storage_of(variable)[0]
    elif isinstance(variable, Constant):
        value = variable.data
    else:
        (value,) = interpret([], [variable])()
    return value


def settable_data(model: Model) -> dict[str, TensorVariable]:
    """Each `pm.Data` that `pm.set_data` could change, by name."""
    return {each.name: each for each in model.data_vars if isinstance(each, SharedVariable)}


def as_if_set(model: Model, given: Mapping[str, Array]) -> AbstractContextManager[None]:
    """Within this, the package sees the model as `pm.set_data(given)` would leave it."""
    values = {}
    for name, variable in settable_data(model).items() if given else ():
        if name not in given:
            continue
        values[variable] = given[name]
        dims, old = model.named_vars_to_dims.get(name, ()), current_value(variable).shape
        for dim, before, after in zip(dims, old, given[name].shape, strict=False):
            if before != after and isinstance(length := model.dim_lengths.get(dim), SharedVariable):
                values[length] = np.asarray(after, dtype=length.dtype)
    return replaced(values)


def used_values(
    model: Model, graphs: Sequence[Variable], blockers: Sequence[Variable] = ()
) -> set[Variable]:
    """All that these graphs or the likelihood's parameters use, but for observed arrays' shapes."""
    roots = [*graphs, *(each for variable in model.observed_RVs for each in variable.owner.inputs)]
    sources = {each: data_source(model, each) for each in model.observed_RVs}
    arrays = {*sources.values(), *(model.rvs_to_values[each] for each in sources)}
    shapes = [
        each
        for each in ancestors(roots)
        if each.owner and isinstance(each.owner.op, Shape | Shape_i)
        if each.owner.inputs[0] in arrays
    ]
    used = set(ancestors(roots, blockers=[*shapes, *blockers]))
    # A used observed variable stands for its values.
    return used | set(ancestors([source for each, source in sources.items() if each in used]))


def constant_data(model: Model) -> dict[str, Array]:
    """A copy of each `pm.Data`, but of an observed one only if something else uses it."""
    if not model.data_vars:
        return {}
    sources = {data_source(model, each) for each in model.observed_RVs}
    others = [*model.free_RVs, *model.deterministics, *model.potentials]
    used = set(ancestors(others)) | used_values(model, [])
    kept = [each for each in model.data_vars if each not in sources or each in used]
    # A result cannot hold a sparse matrix.
    return {e.name: current_value(e).copy() for e in kept if not hasattr(e.type, "format")}
