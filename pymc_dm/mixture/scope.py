"""Decides whether a model is of a kind that can be fitted, and says why not."""

from typing import Any, NamedTuple

from pymc import Model
from pymc.data import MinibatchOp
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType, TensorVariable

from pymc_dm.density.data import DataKind
from pymc_dm.errors import UnsupportedModelError, listing, warn
from pymc_dm.mixture.latent import is_label, not_a_label
from pymc_dm.mixture.observations import current_value, data_source

MOST_DIMENSIONS = 8


class Scope(NamedTuple):
    """The parts that a model's variables play."""

    observed: TensorVariable
    # The same variable, unless PyMC has split it for its missing values.
    distribution: TensorVariable
    # The free variables that are not parameters.
    label: TensorVariable | None
    imputed: TensorVariable | None
    parameters: list[TensorVariable]


def read_scope(model: Model) -> Scope:
    """Sort a model's variables, or refuse the model."""
    if not model.observed_RVs:
        hint = ""
        if model.potentials:
            hint = f" A likelihood in a Potential ({listing(model.potentials)}) cannot be read."
        raise UnsupportedModelError(
            f"The model has no observed variable.{hint} Write the data's distribution as "
            "pm.Mixture(..., observed=data), with pm.CustomDist for a family that PyMC lacks."
        )
    if len(model.observed_RVs) > 1:
        raise UnsupportedModelError(
            f"The model has several observed variables ({listing(model.observed_RVs)}), and only "
            "one can be fitted. Give each a model of its own."
        )
    (observed,) = model.observed_RVs
    is_split = isinstance(observed.owner.op, PartialObservedRV)
    distribution = observed.owner.inputs[0] if is_split else observed
    parameters = parameters_of(model)
    others = [each for each in model.free_RVs if each not in parameters]
    imputed = next((each for each in others if _is_imputed(each, model)), None)
    label, *extra = [each for each in others if each is not imputed] or [None]
    if extra:
        raise not_a_label(extra[0])
    _check_observed(observed, distribution, model)
    _check_parameters(observed, parameters)
    if label is not None and (imputed is not None or label not in ancestors([distribution])):
        raise not_a_label(label)
    if model.potentials:
        warn(
            f"The Potential {listing(repr(each.name) for each in model.potentials)} is not part "
            "of the divergence. Like a prior, it only chooses between equivalent labellings.",
            UserWarning,
        )
    return Scope(observed, distribution, label, imputed, parameters)


def parameters_of(model: Model) -> list[TensorVariable]:
    """The free variables that a fit estimates: all but latent labels and missing values."""
    return [each for each in model.free_RVs if not (is_label(each) or _is_imputed(each, model))]


def _is_imputed(variable: TensorVariable, model: Model) -> bool:
    stem = variable.name.removesuffix("_unobserved")
    return stem != variable.name and f"{stem}_observed" in model.named_vars


def _check_observed(observed: TensorVariable, distribution: TensorVariable, model: Model) -> None:
    name, op = observed.name, distribution.owner.op
    sources = ancestors([observed, model.rvs_to_values[observed]])
    if any(_made_by(each, MinibatchOp | MinibatchRandomVariable) for each in sources):
        raise UnsupportedModelError(
            f"{name!r} is observed in minibatches. Observe all the data, without total_size: "
            "the cost of a fit does not grow with their number."
        )
    if not isinstance(observed.type, TensorType):
        raise UnsupportedModelError(
            f"{name!r} is a pymc.dims variable. Write it with the plain distribution and `dims=`."
        )
    n_axes = getattr(op, "ndim_supp", None)
    if n_axes == 1 and distribution is not observed:
        raise UnsupportedModelError(
            f"{name!r} has rows with missing entries. Drop those rows from `observed`."
        )
    if _is_time_series(distribution) or not (n_axes == 0 or (n_axes == 1 and observed.ndim == 2)):
        raise UnsupportedModelError(
            f"{name!r} is a time series, a matrix or a single vector. Only independent numbers or "
            "vectors can be fitted: observe one of them a row, in a pm.Mixture or a plain "
            "distribution."
        )


def data_kind(scope: Scope, model: Model) -> DataKind:
    """What one observation is; refuses vectors that are too long."""
    observed, is_discrete = scope.observed, _is_discrete(scope.distribution)
    if scope.distribution.owner.op.ndim_supp == 0:
        return DataKind(is_discrete)
    dimension = current_value(data_source(model, observed)).shape[-1]
    if dimension > MOST_DIMENSIONS:
        raise UnsupportedModelError(
            f"{observed.name!r} has {dimension} dimensions, and the limit is {MOST_DIMENSIONS}: "
            "beyond that, data are too sparse for a density estimate. Fit fewer columns, or their "
            "leading principal components."
        )
    return DataKind(is_discrete, dimension)


def _is_time_series(distribution: TensorVariable) -> bool:
    is_own = type(distribution.owner.op).__module__ == "pymc.distributions.timeseries"
    return is_own or any(map(_is_time_series, distribution_parts(distribution)))


def _check_parameters(observed: TensorVariable, parameters: list[TensorVariable]) -> None:
    if not parameters:
        raise UnsupportedModelError(
            f"{observed.name!r} has no free parameter. Give a prior to each quantity that should "
            "be estimated."
        )
    for variable in parameters:
        if not isinstance(variable.type, TensorType):
            raise UnsupportedModelError(
                f"{variable.name!r} is a pymc.dims variable. Write it with the plain "
                "distribution and `dims=`."
            )
        if not variable.dtype.startswith("float"):
            raise not_a_label(variable)


def _made_by(variable: TensorVariable, op_type: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, op_type)


def _is_discrete(distribution: TensorVariable) -> bool:
    """Whether all of a distribution's mass is on the integers."""
    if not distribution.dtype.startswith("float"):
        return True
    # An infinite bound makes a censored count a float, and so any mixture that holds one.
    parts = distribution_parts(distribution)
    return bool(parts) and all(map(_is_discrete, parts))


def distribution_parts(distribution: TensorVariable) -> list[TensorVariable]:
    """The distributions that a mixture or a censored variable is made of."""
    op, inputs = distribution.owner.op, distribution.owner.inputs
    if isinstance(op, _BaseMixtureRV):
        return list(inputs[2:])
    return list(inputs[:1]) if isinstance(op, CensoredRV) else []
