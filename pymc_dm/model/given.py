"""Takes the user's model, and rewrites it where needed into a form that can be read."""

import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.mode import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.shape import SpecifyShape

from pymc_dm.backends.lock import builds_graphs
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.bambi import from_bambi, is_bambi
from pymc_dm.model.row_latents import without_row_latents
from pymc_dm.model.unmarginalized import unmarginalized


@builds_graphs
def lowered(model: pm.Model) -> pm.Model:
    """The model itself, unless it has such variables. The two share their data."""
    random, others = model.basic_RVs, [*model.deterministics, *model.potentials]
    if all(isinstance(each.type, TensorType) for each in (*random, *others)):
        return model
    observed = [model.rvs_to_values[each] for each in model.observed_RVs]
    given = [*random, *others, *observed]
    tensors = [each if isinstance(each.type, TensorType) else each.values for each in given]
    graph = FunctionGraph(outputs=tensors, copy_inputs=False, copy_orphans=False)
    optdb.query(RewriteDatabaseQuery(["lower_xtensor"])).rewrite(graph)
    copies = dict(zip(given, clone_replace(graph.outputs), strict=True))

    plain = pm.Model(model=None)
    for dim, labels in model.coords.items():
        plain.add_coord(dim, labels, length=model.dim_lengths[dim])
    for each in model.data_vars:
        plain.data_vars.append(each)
        plain.add_named_variable(each, model.named_vars_to_dims.get(each.name))
    for each in dict.fromkeys(random):
        variable, dims = _drawn(copies[each], each.name), model.named_vars_to_dims.get(each.name)
        if each in model.observed_RVs:
            variable.name = each.name
            plain.create_value_var(
                variable,
                value_var=copies[model.rvs_to_values[each]],
                transform=None,
                default_transform=None,
            )
            plain.add_named_variable(variable, dims)
            plain.observed_RVs.append(variable)
            continue
        transform = model.rvs_to_transforms[each]
        # PyMC chooses the plain counterpart of a dims variable's transform by itself.
        keywords = (
            {}
            if transform and not isinstance(each.type, TensorType)
            else {"default_transform": transform}
        )
        plain.register_rv(
            variable,
            each.name,
            dims=dims,
            initval=model.rvs_to_initial_values.get(each),
            **keywords,
        )
    for each in others:
        (named := copies[each].copy()).name = each.name
        (plain.potentials if each in model.potentials else plain.deterministics).append(named)
        plain.add_named_variable(named, model.named_vars_to_dims.get(each.name))
    return plain


def _drawn(variable: TensorVariable, name: str) -> TensorVariable:
    while isinstance(variable.owner.op, SpecifyShape):
        variable = variable.owner.inputs[0]
    if not isinstance(variable.owner.op, MeasurableOp):
        raise UnsupportedModelError(
            f"{name!r} is a pymc.dims variable whose axes are reordered. List its `dims` in the "
            "order of its parameters', or write it with the plain distribution and `dims=`."
        )
    return variable


def given_model(model: object) -> pm.Model | None:
    """The `model` argument, or else the model in context, if there is one."""
    found = pm.Model.get_context(error_if_none=False) if model is None else model
    if is_bambi(found):
        return from_bambi(found)
    if found is not None and not is_model(found):
        raise TypeError(f"model must be a pm.Model or a Bambi model; got {type(found).__name__}.")
    return found if found is None else without_row_latents(lowered(unmarginalized(found)))


def is_model(candidate: object) -> bool:
    """Whether this is a model. A frozen one is no `pm.Model`, but shares a base with it."""
    return isinstance(candidate, getattr(pm.model.core, "BaseModel", pm.Model))
