"""Takes the weights and the components' log-probabilities from the user's graph."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV, PartialObservedRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function, interpret
from pymc_dm.density.data import DataKind
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.mixture.graphs import random_ancestors
from pymc_dm.mixture.latent import check_one_label_each, given_label, label_weights
from pymc_dm.mixture.observations import current_value, data_source
from pymc_dm.mixture.parameters import Parameters
from pymc_dm.mixture.scope import data_kind, read_scope

MOST_COMPONENTS = 100


@dataclass(frozen=True)
class Mixture:
    """A finite mixture, as a graph of the parameter vector and the values to evaluate it at."""

    observed: TensorVariable
    parameters: Parameters
    n_components: int
    kind: DataKind
    # (cell, component, ...): each component has its own column, so that one can skip a value.
    values: TensorVariable
    # (cell, component): log(pi_k h_k(y)); NaN where the parameters are invalid.
    log_joint: TensorVariable
    log_weights: TensorVariable
    # Masks over the parameter vector: what moves the weights alone, and each component.
    weight_coordinates: Array
    component_coordinates: list[Array]
    # Maps a parameter vector to [weights].
    weights: Function
    # How many of the model's observations are missing, and so are free variables to PyMC.
    n_imputed: int

    @property
    def name(self) -> str:
        return str(self.observed.name)

    @property
    def used_coordinates(self) -> Array:
        """A mask of the coordinates whose variables the density depends on."""
        return self.weight_coordinates | np.any(self.component_coordinates, axis=0)

    @property
    def has_custom_density(self) -> bool:
        """Whether the user wrote some component's log-probability."""
        custom = CustomDistRV | CustomSymbolicDistRV
        return any(
            each.owner and isinstance(each.owner.op, custom)
            for each in ancestors([self.observed], blockers=self.parameters.variables)
        )


def read_mixture(model: pm.Model) -> Mixture:
    """Read the mixture that a model observes. A plain distribution has one component."""
    scope = read_scope(model)
    observed, distribution, label = scope.observed, scope.distribution, scope.label
    kind, parameters = data_kind(scope, model), Parameters(model, scope.parameters)
    weights, components = _split(distribution) if label is None else (label_weights(label), [])
    batched = isinstance(distribution.owner.op, _BaseMixtureRV) and len(components) == 1

    (weights,) = parameters.in_terms_of_vector([weights])
    _check_no_draws([weights], observed)
    start = parameters.initial_vector()
    (initial_weights,) = interpret([parameters.vector], [weights])(start)
    n_components = _count_components(
        observed, initial_weights, None if batched or label is not None else components
    )
    if label is not None:
        components = [given_label(distribution, label, k) for k in range(n_components)]
    weights = pt.specify_shape(weights.reshape((n_components,)), (n_components,))

    shape = (None, n_components) + (() if kind.dimension is None else (kind.dimension,))
    values = pt.tensor("values", dtype="int64" if kind.discrete else "float64", shape=shape)
    log_densities = [
        _log_density(component, values, None if batched else k, observed, parameters)
        for k, component in enumerate(components)
    ]
    log_components = log_densities[0] if batched else pt.stack(log_densities, axis=1)
    if label is not None:
        data = np.nan_to_num(current_value(data_source(model, observed))).astype(values.dtype)
        check_one_label_each(distribution, label, data, parameters, values, log_components)

    moves = [parameters.coordinates_of(each) for each in log_densities]
    if not (np.any(moves) or parameters.coordinates_of(weights).any()):
        raise UnsupportedModelError(
            f"{observed.name!r} depends on no free variable. Give a prior to each of its "
            "parameters that should be estimated."
        )
    log_weights = pt.log(weights)
    return Mixture(
        observed=observed,
        parameters=parameters,
        n_components=n_components,
        kind=kind,
        values=values,
        log_joint=pt.specify_shape(log_weights + log_components, (None, n_components)),
        log_weights=log_weights,
        weight_coordinates=parameters.coordinates_of(weights) & ~np.any(moves, axis=0),
        component_coordinates=_by_column(log_components, values, parameters) if batched else moves,
        weights=interpret([parameters.vector], [weights]),
        n_imputed=0 if scope.imputed is None else _size(scope.imputed),
    )


def _size(imputed: TensorVariable) -> int:
    node = imputed.owner
    if isinstance(node.op, PartialObservedRV):
        return int(current_value(node.inputs[1]).sum())
    return int(np.prod(current_value(node.op.size_param(node))))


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


def _split(observed: TensorVariable) -> tuple[TensorVariable, list[TensorVariable]]:
    if isinstance(observed.owner.op, _BaseMixtureRV):
        _, weights, *components = observed.owner.inputs
        return weights, components
    return pt.constant(np.ones(1)), [observed]


def _count_components(
    observed: TensorVariable, weights: Array, listed: list[TensorVariable] | None
) -> int:
    if weights.ndim == 0 or weights.size != weights.shape[-1]:
        raise _varies_by_observation(observed, "weights")
    if listed is not None and len(listed) != weights.size:
        raise UnsupportedModelError(
            f"{observed.name!r} has {weights.size} weights for {len(listed)} components. "
            "Give it one weight for each."
        )
    if weights.size > MOST_COMPONENTS:
        raise UnsupportedModelError(
            f"{observed.name!r} has {weights.size} components, and the limit is "
            f"{MOST_COMPONENTS}. Use fewer: dm.select_components finds how many the data support."
        )
    return int(weights.size)


def _log_density(
    component: TensorVariable,
    values: TensorVariable,
    column: int | None,
    observed: TensorVariable,
    parameters: Parameters,
) -> TensorVariable:
    """A component's log-probability at any number of values, whatever the data's length was.

    `column` is the component's place in a list, or None for a batch of all the components.
    """
    own_values = values if column is None else values[:, column]
    n_vector_axes = values.ndim - 2
    padding = tuple(range(1, observed.ndim - n_vector_axes))
    row_shape = (1,) * len(padding) + own_values.type.shape[1 : own_values.ndim - n_vector_axes]
    point = pt.expand_dims(own_values, padding)
    if values.dtype == "int64":
        point = point.astype(component.dtype)
    try:
        resized = change_dist_size(component, (point.shape[0], *row_shape))
        # Before pm.logp, which may copy the graph, and the free variables would then be lost.
        (resized,) = parameters.model.replace_rvs_by_values([resized])
        (log_density,) = parameters.in_terms_of_vector([_logp(resized, point)])
        _check_no_draws([log_density], observed)
        # A parameter that varies by observation suits one number of rows at most.
        probe, start = (
            interpret([parameters.vector, values], [log_density]),
            parameters.initial_vector(),
        )
        shapes = [probe(start, np.ones((n, *values.type.shape[1:])))[0].shape for n in (1, 2)]
    except UnsupportedModelError:
        raise
    except NotImplementedError as error:
        raise UnsupportedModelError(
            f"PyMC cannot give the log-probability of a component of {observed.name!r}. "
            "Write that component as a pm.CustomDist with a `logp`."
        ) from error
    except (AssertionError, IndexError, TypeError, ValueError) as error:
        raise _varies_by_observation(observed, "parameters") from error
    if shapes != [(1, *row_shape), (2, *row_shape)]:
        raise _varies_by_observation(observed, "parameters")
    return log_density.squeeze(padding)


def _logp(component: TensorVariable, point: TensorVariable) -> TensorVariable:
    if isinstance(component.owner.op, DiracDeltaRV):
        # PyMC's takes any value within 1e-8 for the point itself, however small the data are.
        return pt.switch(pt.eq(point, component.owner.inputs[-1]), 0, np.float64(-np.inf))
    return pm.logp(component, point, warn_rvs=False)


def _check_no_draws(graphs: list[TensorVariable], observed: TensorVariable) -> None:
    if random_ancestors(graphs):
        raise UnsupportedModelError(
            f"A parameter of {observed.name!r} is a random draw from a `.dist()`. "
            "Make it a named variable of the model."
        )


def _varies_by_observation(observed: TensorVariable, what: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The {what} of {observed.name!r} do not have one value for each component: they vary "
        "between observations (by a covariate, an exposure or a group) or do not match the number "
        "of components. All observations must share one distribution: use scalars, or vectors "
        "with one entry a component, and fit each group by itself."
    )
