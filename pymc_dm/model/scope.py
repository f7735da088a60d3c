"""Decides whether a model is of a kind that can be fitted, and says why not."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.data import MinibatchOp
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.abstract import MeasurableOp
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Ceil, Clip, Floor, RoundHalfAwayFromZero, RoundHalfToEven
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_dm.arrays import Array
from pymc_dm.distributions.pymc_private import is_mixture
from pymc_dm.errors import TiedRowsError, UnsupportedModelError, listing
from pymc_dm.model.kind import DataKind
from pymc_dm.model.latent import is_chain, is_label, not_a_label
from pymc_dm.model.observations import current_value, data_source, observed_variables

MOST_DIMENSIONS = 100
_ROUNDINGS = Ceil | Floor | RoundHalfAwayFromZero | RoundHalfToEven


class Observed(NamedTuple):
    """One observed variable."""

    variable: TensorVariable
    # The same, but whole where PyMC has split it for its missing values.
    distribution: TensorVariable
    # The free variable that gives each observation's component, if there is one.
    label: TensorVariable | None
    # The length of `distribution`, and which of its rows were seen, if not all.
    n_rows: int
    seen: Array | None
    n_imputed: int
    # Whether each observation is a column of the model's data. `distribution` has it as a row.
    is_transposed: bool = False

    @property
    def name(self) -> str:
        return str(self.variable.name)


class Scope(NamedTuple):
    """The parts that a model's variables play."""

    observed: list[Observed]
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
    parameters = [e for e in model.free_RVs if not (is_label(e) or is_imputed(e, model))]
    labels = [each for each in model.free_RVs if is_label(each) and not is_imputed(each, model)]
    observed = [_read_observed(each, labels, model) for each in observed_variables(model)]
    check_parameters(model.observed_RVs[0], parameters)
    for label in labels:
        if sum(each.label is label for each in observed) != 1:
            raise not_a_label(label)
    return Scope(observed, parameters)


def parameters_of(model: Model) -> list[TensorVariable]:
    """The free variables that a fit estimates: all but latent labels and missing values."""
    return [
        e
        for e in model.free_RVs
        if not (is_label(e, any_shape=True) or is_chain(e) or is_imputed(e, model))
    ]


def whole_distribution(
    variable: TensorVariable, model: Model
) -> tuple[TensorVariable, Array | None, int]:
    """An observed variable as it was before PyMC split off its missing values.

    With it go a mask of the entries that were seen, if not all were, and how many are missing.
    """
    distribution, seen, n_imputed = _as_censored(variable), None, 0
    if isinstance(variable.owner.op, PartialObservedRV):
        distribution, seen = variable.owner.inputs[0], ~current_value(variable.owner.inputs[1])
        n_imputed = int((~seen).sum())
    _check_observed(variable, distribution, model)
    imputed = model.named_vars.get(variable.name.removesuffix("_observed") + "_unobserved")
    if seen is None and imputed is not None and is_imputed(imputed, model):
        distribution, seen = _unmasked(variable)
        n_imputed = int(np.prod(current_value(imputed.owner.op.size_param(imputed.owner))))

    sources = set(ancestors(distribution.owner.inputs, blockers=model.basic_RVs))
    if others := [each.name for each in model.observed_RVs if each in sources]:
        raise UnsupportedModelError(
            f"{variable.name!r} depends on the observed variable {others[0]!r}. Use the data "
            "themselves in its place, as an array or a pm.Data, without any rows that they lack."
        )
    return distribution, seen, n_imputed


def _read_observed(
    variable: TensorVariable, labels: list[TensorVariable], model: Model
) -> Observed:
    distribution, seen, n_imputed = whole_distribution(variable, model)
    if isinstance(variable.owner.op, PartialObservedRV) and distribution.owner.op.ndim_supp == 1:
        raise incomplete_rows(variable.name.removesuffix("_observed"))
    sources = set(ancestors(distribution.owner.inputs, blockers=model.basic_RVs))
    label, *extra = [each for each in labels if each in sources] or [None]
    if extra:
        raise not_a_label(extra[0])
    shape = current_value(data_source(model, variable)).shape if seen is None else seen.shape
    if label is not None and len(shape) == 2 and isinstance(distribution.owner.op, RandomVariable):
        is_by_column = label.type.shape[0] == shape[1] != shape[0] <= MOST_DIMENSIONS
        is_by_column = is_by_column and not n_imputed
        if is_by_column and distribution.owner.op.ndim_supp == 0:
            return Observed(
                variable, _transposed(distribution, shape), label, shape[1], None, 0, True
            )
    return Observed(variable, distribution, label, shape[0] if shape else 1, seen, n_imputed)


def _as_censored(variable: TensorVariable) -> TensorVariable:
    """A clipped draw, as `pm.observe` can make one, is a censored distribution."""
    if not isinstance(getattr(variable.owner.op, "scalar_op", None), Clip):
        return variable
    drawn, *bounds = variable.owner.inputs
    if not _made_by(drawn, MeasurableOp) or drawn.name:
        return variable
    return pm.Censored.dist(drawn, *(None if each is drawn else each for each in bounds))


def _transposed(distribution: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """The same independent entries, with the axes exchanged."""
    node = distribution.owner
    inputs = [pt.atleast_2d(each).T for each in node.op.dist_params(node)]
    return node.op.make_node(node.op.rng_param(node), shape[::-1], *inputs).default_output()


def _unmasked(variable: TensorVariable) -> tuple[TensorVariable, Array | None]:
    """Undo PyMC's selection of the seen rows from each parameter that has one for every row."""
    node, seen = variable.owner, None
    inputs = list(node.op.dist_params(node))
    for place, each in enumerate(inputs):
        if _made_by(each, AdvancedSubtensor) and each.owner.inputs[1].dtype == "bool":
            inputs[place], seen = each.owner.inputs[0], current_value(each.owner.inputs[1])
    if seen is None:
        return variable, None
    return node.op.make_node(node.op.rng_param(node), seen.shape, *inputs).default_output(), seen


def is_imputed(variable: TensorVariable, model: Model) -> bool:
    """Whether PyMC made this for missing values, and joined it to the seen ones."""
    stem = variable.name.removesuffix("_unobserved")
    joined, seen = (model.named_vars.get(name) for name in (stem, f"{stem}_observed"))
    if (
        stem == variable.name
        or joined not in model.deterministics
        or seen not in model.observed_RVs
    ):
        return False
    return {variable, seen} <= set(ancestors([joined])) and variable not in ancestors([seen])


def _check_observed(observed: TensorVariable, distribution: TensorVariable, model: Model) -> None:
    name, op = observed.name, distribution.owner.op
    sources = ancestors([observed, model.rvs_to_values[observed]])
    if any(_made_by(each, MinibatchOp | MinibatchRandomVariable) for each in sources):
        raise UnsupportedModelError(
            f"{name!r} is observed in minibatches. Observe all the data, without total_size. If "
            "they are many, build the model on a few rows and pass them all as `data`."
        )
    n_axes = getattr(op, "ndim_supp", None)
    if is_time_series(distribution):
        raise UnsupportedModelError(
            f"{name!r} is a time series. Write each value's distribution given the earlier ones, "
            "with those as covariates, as in pm.Normal(..., rho * y[:-1], observed=y[1:])."
        )
    if n_axes == 1 and distribution.ndim != 2 and not _has_chain(distribution):
        raise UnsupportedModelError(
            f"{name!r} is {'a single vector' if distribution.ndim == 1 else 'a grid of vectors'}. "
            "Observe a matrix with an independent vector in each row."
        )
    if n_axes not in (0, 1):
        raise UnsupportedModelError(
            f"{name!r} is a random matrix, or a function of draws. Only independent numbers or "
            "vectors can be fitted: write their distribution as a pm.CustomDist."
        )


def data_kind(scope: Observed, model: Model) -> DataKind:
    """What one observation is; refuses vectors that are too long."""
    observed, is_discrete = scope.variable, is_on_integers(scope.distribution)
    shape = current_value(data_source(model, observed)).shape
    if scope.distribution.owner.op.ndim_supp == 0:
        if (
            scope.label is None
            or scope.distribution.ndim == 1
            or (shape[1:] == (1,) and not scope.is_transposed)
        ):
            return DataKind(is_discrete)
        _check_labelled_rows(scope, is_discrete)
    dimension = shape[0 if scope.is_transposed else -1]
    if dimension > MOST_DIMENSIONS:
        raise UnsupportedModelError(
            f"{observed.name!r} has {dimension} dimensions, and the limit is {MOST_DIMENSIONS}. "
            "Fit fewer columns, or their leading principal components."
        )
    return DataKind(is_discrete, dimension, scope.is_transposed)


def _check_labelled_rows(scope: Observed, is_discrete: bool) -> None:
    """Entries that share a label are one observation, a vector."""
    if scope.n_imputed:
        raise incomplete_rows(scope.name.removesuffix("_observed"))
    assert scope.label is not None
    if scope.distribution.ndim != 2 or scope.label.type.shape[0] not in (None, scope.n_rows):
        raise not_a_label(scope.label)
    if not is_discrete and distribution_parts(scope.distribution):
        raise UnsupportedModelError(
            f"The columns of {scope.name!r} share a label, and are censored or mixtures. Give "
            "each entry of a continuous vector a plain distribution, or fit one column."
        )


def _has_chain(distribution: TensorVariable) -> bool:
    return any(map(is_chain, ancestors(distribution.owner.inputs)))


def incomplete_rows(name: str) -> UnsupportedModelError:
    return TiedRowsError(
        f"{name!r} has rows with missing entries. Drop those rows from `observed`."
    )


def is_time_series(distribution: TensorVariable) -> bool:
    """Whether it, or a part of it, is one of PyMC's time series."""
    module = type(distribution.owner.op).__module__
    is_own = module == "pymc.distributions.timeseries" or is_chain(distribution)
    return is_own or any(map(is_time_series, distribution_parts(distribution)))


def check_parameters(observed: TensorVariable, parameters: list[TensorVariable]) -> None:
    if not parameters:
        raise UnsupportedModelError(
            f"{observed.name!r} has no free parameter. Give a prior to each quantity that should "
            "be estimated."
        )
    for variable in parameters:
        if not variable.dtype.startswith("float"):
            raise UnsupportedModelError(
                f"The free variable {variable.name!r} is discrete, and only continuous parameters "
                "are estimated. Fix its value. If it labels the observations, make it a "
                "pm.Categorical with one entry for each."
            )


def _made_by(variable: TensorVariable, op_type: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, op_type)


def is_on_integers(distribution: TensorVariable) -> bool:
    """Whether all of a distribution's mass is on the integers."""
    if not distribution.dtype.startswith("float"):
        return True
    if isinstance(op := distribution.owner.op, CustomSymbolicDistRV):
        made_by = op.inner_outputs[distribution.index].owner
        return made_by is not None and isinstance(
            getattr(made_by.op, "scalar_op", None), _ROUNDINGS
        )
    # An infinite bound makes a censored count a float, and so any mixture that holds one.
    parts = distribution_parts(distribution)
    return bool(parts) and all(map(is_on_integers, parts))


def distribution_parts(distribution: TensorVariable) -> list[TensorVariable]:
    """The distributions that a mixture or a censored variable is made of."""
    op, inputs = distribution.owner.op, distribution.owner.inputs
    if is_mixture(distribution):
        return list(inputs[2:])
    return list(inputs[:1]) if isinstance(op, CensoredRV) else []
