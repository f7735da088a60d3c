"""Takes the weights and the components' log-probabilities from the user's graph."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import MixtureRV
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.distributions.pymc_private import is_mixture
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.bounds import (
    bounds_in,
    may_hide_infinity,
)
from pymc_dm.model.causes import check_latent_values, why_it_varies
from pymc_dm.model.components import check_custom_density, log_density, row_form
from pymc_dm.model.covariates import Covariates
from pymc_dm.model.graphs import random_ancestors
from pymc_dm.model.kind import DataKind
from pymc_dm.model.kinks import kinked_coordinates
from pymc_dm.model.latent import check_one_label_each, given_label, label_weights
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.nesting import holds_a_mixture, leaves
from pymc_dm.model.observations import current_value, data_source
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.scope import Observed, data_kind, read_scope
from pymc_dm.model.substitution import SHAPE_ERRORS

MOST_COMPONENTS = 100


class _VariesError(UnsupportedModelError):
    """A graph suits one number of rows only. Covariates may explain it."""


@builds_graphs
def read_mixtures(model: pm.Model) -> list[Mixture]:
    """Read the mixture of each observed variable. A plain distribution has one component."""
    scope = read_scope(model)
    kinds = [data_kind(each, model) for each in scope.observed]
    parameters = Parameters(model, scope.parameters)
    mixtures = []
    for observed, kind in zip(scope.observed, kinds, strict=True):
        try:
            mixtures.append(_read(observed, kind, parameters))
        except _VariesError as error:
            raise why_it_varies(observed, kind, parameters) from error
    return mixtures


def _read(observed: Observed, kind: DataKind, parameters: Parameters) -> Mixture:
    distribution, label = observed.distribution, observed.label
    weights, components = (
        split_mixture(distribution) if label is None else (label_weights(label), [])
    )
    if label is not None:
        k = _count_components(observed.variable, _initial(weights, observed, parameters).shape[-1])
        components = [given_label(distribution, label, each, parameters) for each in range(k)]
    mixture = _of_graphs(observed, kind, parameters, [weights, *components])
    if label is not None:
        data = _own_data(observed, mixture)
        if observed.seen is not None:
            data = data[(observed.seen.cumsum() - 1).clip(0)]
        check_one_label_each(distribution, label, components, data, parameters)
    elif (
        holds_a_mixture(distribution) and len(found := leaves(distribution)) > mixture.n_components
    ):
        mixture = replace(mixture, is_nested=True)
        if mixture.covariates is None and len(found) <= MOST_COMPONENTS:
            graphs = [pt.stack([weight.ravel()[0] for weight, _ in found]), *(d for _, d in found)]
            return replace(mixture, flattened=_assembled(observed, kind, parameters, graphs, None))
    return mixture


def _of_graphs(
    observed: Observed, kind: DataKind, parameters: Parameters, graphs: list[TensorVariable]
) -> Mixture:
    """The mixture with these weights and components, with covariates if it needs them."""
    try:
        return _assembled(observed, kind, parameters, graphs, None)
    except UnsupportedModelError:
        check_latent_values(observed, parameters)
        if (covariates := Covariates.find(observed, graphs, parameters)) is None:
            raise
        return _assembled(observed, kind, parameters, covariates.graphs, covariates)


def _own_data(observed: Observed, mixture: Mixture) -> Array:
    """The model's observed values, on which to try a graph."""
    data = np.nan_to_num(current_value(data_source(mixture.parameters.model, observed.variable)))
    with np.errstate(invalid="ignore"):
        return (data.T if observed.is_transposed else data).astype(mixture.values.dtype)


def _assembled(
    scope: Observed,
    kind: DataKind,
    parameters: Parameters,
    graphs: list[TensorVariable],
    covariates: Covariates | None,
) -> Mixture:
    """The mixture with these weights and components, which must be the same for all rows."""
    observed, (weights, *components) = scope.variable, graphs
    batched = _is_split(scope.distribution) and len(components) == 1 and scope.label is None
    initial = _initial(weights, scope, parameters)
    if initial.ndim == 0 or initial.size != initial.shape[-1]:
        raise _VariesError
    if not batched and len(components) != initial.size:
        raise UnsupportedModelError(
            f"{observed.name!r} has {initial.size} weights for {len(components)} components. "
            "Give it one weight for each."
        )
    k = _count_components(observed, initial.size)
    (weights,) = parameters.in_terms_of_vector([weights])
    weights = pt.specify_shape(weights.reshape((k,)), (k,))

    shape = (None, k) + (() if kind.dimension is None else (kind.dimension,))
    values = pt.tensor("values", dtype="int64" if kind.discrete else "float64", shape=shape)
    log_densities = [
        _log_density(component, values, None if batched else column, observed, parameters)
        for column, component in enumerate(components)
    ]
    log_components = log_densities[0] if batched else pt.stack(log_densities, axis=1)

    moves = [parameters.coordinates_of(each) for each in log_densities]
    if not (np.any(moves) or parameters.coordinates_of(weights).any()):
        raise UnsupportedModelError(
            f"{observed.name!r} depends on no free variable. Give a prior to each of its "
            "parameters that should be estimated."
        )
    by_component = _by_column(log_components, values, parameters) if batched else moves
    kinked = np.zeros(parameters.size, dtype=bool)
    if not kind.discrete:
        kinked = kinked_coordinates(log_components, values, parameters)
    inputs = [parameters.vector]
    if covariates is not None:
        weights, log_components = covariates.freed([weights, log_components])
        inputs.append(covariates.row)
    log_weights = pt.log(weights)
    mixture: Mixture = Mixture(
        name=scope.name,
        observed=observed,
        parameters=parameters,
        n_components=k,
        kind=kind,
        values=values,
        log_joint=pt.specify_shape(log_weights + log_components, (None, k)),
        log_weights=log_weights,
        weight_coordinates=parameters.coordinates_of(weights) & ~np.any(moves, axis=0),
        component_coordinates=by_component,
        kinked_coordinates=kinked,
        weights=interpret(inputs, [weights]),
        n_imputed=scope.n_imputed,
        covariates=covariates,
        may_hide_infinity=any(map(may_hide_infinity, bounds_in(components, parameters.variables))),
        row_form=cache(lambda: row_form(mixture, graphs, batched)),
    )
    if mixture.has_custom_density:
        check_custom_density(mixture, graphs, batched, _own_data(scope, mixture))
    return mixture


def _initial(weights: TensorVariable, observed: Observed, parameters: Parameters) -> Array:
    (weights,) = parameters.in_terms_of_vector([weights])
    _check_no_draws([weights], observed.variable)
    try:
        return interpret([parameters.vector], [weights])(parameters.initial_vector())[0]
    except SHAPE_ERRORS as error:
        raise _VariesError from error


def _by_column(
    batch: TensorVariable, values: TensorVariable, parameters: Parameters
) -> list[Array]:
    """Each component's coordinates in a batch, which may be stacked from separate variables."""
    used, k = parameters.coordinates_of(batch), values.type.shape[1]
    masks, blocks = np.tile(used, (k, 1)), [each for each in parameters.slices if used[each].any()]
    if len(blocks) < k:
        return list(masks)
    probe, start = interpret([parameters.vector, values], [batch]), parameters.initial_vector()
    row = np.ones((1, *values.type.shape[1:]))
    (before,) = probe(start, row)
    for block in blocks if np.isfinite(before).all() else []:
        moved = start.copy()
        moved[block] += np.random.default_rng(0).uniform(0.1, 0.2, len(moved[block]))
        changed = (probe(moved, row)[0] != before).ravel()
        if changed.sum() == 1:
            masks[~changed, block] = False
    return list(masks)


def _is_split(observed: TensorVariable) -> bool:
    """Whether a distribution is a mixture, or a censored one."""
    if isinstance(observed.owner.op, CensoredRV):
        return isinstance(observed.owner.inputs[0].owner.op, MixtureRV)
    return is_mixture(observed)


def split_mixture(observed: TensorVariable) -> tuple[TensorVariable, list[TensorVariable]]:
    if not _is_split(observed):
        return pt.constant(np.ones(1)), [observed]
    if is_mixture(observed):
        _, weights, *components = observed.owner.inputs
        return weights, components
    # A censored mixture is the mixture of its censored components.
    inner, *bounds = observed.owner.inputs
    weights, components = split_mixture(inner)
    bounds = [each[..., None] if len(components) == 1 else each for each in bounds]
    return weights, [pm.Censored.dist(each, *bounds) for each in components]


def _count_components(observed: TensorVariable, k: int) -> int:
    if k > MOST_COMPONENTS:
        raise UnsupportedModelError(
            f"{observed.name!r} has {k} components, and the limit is "
            f"{MOST_COMPONENTS}. Use fewer: dm.select_components finds how many the data support."
        )
    return k


def _log_density(
    component: TensorVariable,
    values: TensorVariable,
    column: int | None,
    observed: TensorVariable,
    parameters: Parameters,
) -> TensorVariable:
    """A component's log-probability, which must suit any number of values."""
    try:
        graph, _ = log_density(component, values, column, observed.ndim, parameters)
        _check_no_draws([graph], observed)
        # A parameter that varies by observation suits one number of rows at most.
        probe, start = interpret([parameters.vector, values], [graph]), parameters.initial_vector()
        lengths = [len(probe(start, np.ones((n, *values.type.shape[1:])))[0]) for n in (1, 2)]
    except UnsupportedModelError:
        raise
    except NotImplementedError as error:
        raise UnsupportedModelError(
            f"PyMC cannot give the log-probability of a component of {observed.name!r}. "
            "Write that component as a pm.CustomDist with a `logp`."
        ) from error
    except SHAPE_ERRORS as error:
        raise _VariesError from error
    if lengths != [1, 2]:
        raise _VariesError
    return graph


def _check_no_draws(graphs: list[TensorVariable], observed: TensorVariable) -> None:
    if random_ancestors(graphs):
        raise UnsupportedModelError(
            f"The log-probability of {observed.name!r} holds a random draw, from a `.dist()` or a "
            "simulator. Make a drawn parameter a named variable of the model, and write a "
            "simulator's density as a pm.CustomDist with a `logp`."
        )
