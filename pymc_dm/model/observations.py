"""The model's current observed values, and the rest of the data that it holds."""

from typing import Any

from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret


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
        value = variable.get_value(borrow=True)
    elif isinstance(variable, Constant):
        value = variable.data
    else:
        (value,) = interpret([], [variable])()
    return value


def constant_data(model: Model) -> dict[str, Array]:
    """A copy of each `pm.Data`, but of an observed one only if something else uses it."""
    sources = {data_source(model, each) for each in model.observed_RVs}
    used = set(ancestors([*model.free_RVs, *model.deterministics, *model.potentials]))
    kept = [each for each in model.data_vars if each not in sources or each in used]
    return {each.name: current_value(each).copy() for each in kept}
