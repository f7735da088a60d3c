"""The weighted likelihood of rows as one compiled function, with the model's centres and draws."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import LOG_ZERO, Array, for_each_component
from pymc_dm.backends.functions import Function, compile_for, in_numpy, interpret
from pymc_dm.backends.lock import builds_graphs, graph_property
from pymc_dm.density.cells import as_points
from pymc_dm.divergences.base import LogForm, Masses
from pymc_dm.model.mixture import Mixture, RowForm
from pymc_dm.objective.by_row.derivatives import RowDerivatives
from pymc_dm.objective.by_row.quadratic import QuadraticDerivatives
from pymc_dm.objective.gradient import Differentiable, weighted_likelihood
from pymc_dm.objective.row_loss import RowLoss

# The temporary arrays for about this many numbers stay in the processor's cache.
_BLOCK = 200_000


class RowOutputs(NamedTuple):
    """What the compiled function returns."""

    total: Array
    gradient: Array
    # These are as in `Evaluation`.
    log_joint: Array
    omega: Array
    log_fitted: Array
    # (row or 1, component)
    log_weights: Array


class CompiledRows:
    """One mixture, as a function of any rows. The divergence is in A and `row_loss` alone."""

    @builds_graphs
    def __init__(self, mixture: Mixture, form: LogForm, backend: str) -> None:
        self.mixture, self._rows = mixture, mixture.row_form()
        self.n_components, self.n_coordinates = mixture.n_components, mixture.parameters.size
        graphs = Differentiable(mixture, self._rows.log_joint, self._rows.log_weights)
        self._function, self.backend = compile_for(backend, *_graph(mixture, self._rows, graphs))
        self._graphs = graphs
        log_u = pt.dvector("log_u")
        self._per_observation = interpret([log_u], [form._terms(Masses(0 * log_u, -log_u))[1]])

    def __call__(
        self,
        x: Array,
        values: Array,
        covariates: Array,
        log_volume: Array,
        weight: Array,
        log_floor: Array,
        omega: Array,
    ) -> RowOutputs:
        """``-sum(weight * log(f + floor)) - sum(omega * log_joint)``, and its gradient."""
        by_row = values, covariates, log_volume, weight, log_floor, omega
        if (blocks := min((values.size + covariates.size // 2) // _BLOCK, len(values) // 2)) > 1:
            return self._in_blocks(x, by_row, blocks)
        if len(values) != 1:
            return RowOutputs(*self._function(x, *by_row))
        # PyTensor 2 takes the gradient of an index with one entry for a broadcast, and refuses it.
        total, gradient, *others = self._function(x, *(each.repeat(2, axis=0) for each in by_row))
        return RowOutputs(total / 2, gradient / 2, *(each[:1] for each in others))

    def _in_blocks(self, x: Array, by_row: tuple[Array, ...], count: int) -> RowOutputs:
        edges = pairwise(np.linspace(0, len(by_row[0]), count + 1, dtype=int))
        parts = [self._function(x, *(each[a:b] for each in by_row)) for a, b in edges]
        total, gradient, *by_cell, log_weights = zip(*parts, strict=True)
        shared = log_weights[:1] if len(log_weights[0]) == 1 else log_weights
        sums = (np.sum(each, axis=0) for each in (total, gradient))
        return RowOutputs(*sums, *map(np.concatenate, (*by_cell, shared)))

    @graph_property
    def derivatives(self) -> RowDerivatives | None:
        """Exact scores and Hessians, if the graph has few predictors."""
        (log_joint,) = self._graphs.of_vector([self._graphs.log_joint])
        return RowDerivatives.of(self.mixture, log_joint, self._rows.covariates)

    @cached_property
    def quadratic_derivatives(self) -> QuadraticDerivatives | None:
        """The same, if the rows are vectors with quadratic log-densities."""
        mixture, (_, *shape) = self.mixture, self.mixture.values.type.shape
        is_plain = mixture.covariates is None and not mixture.kinked_coordinates.any()
        if mixture.kind.discrete or mixture.kind.dimension is None or not is_plain:
            return None

        def evaluate(x: Array, values: Array, omega: Array) -> tuple[Array, Array]:
            nothing = np.zeros(len(values))
            found = self(x, values, np.zeros((len(values), 0)), 0 * omega, nothing, nothing, omega)
            return found.log_joint, found.gradient

        return QuadraticDerivatives.of(evaluate, np.zeros(self.n_coordinates), shape)

    def first(self, k: int) -> "CompiledRows":
        """The first k components alone. A fit then takes the weight of the others to zero."""
        other, whole, mixture = copy(self), self._function, self.mixture

        def padded(array: Array, **how: Any) -> Array:
            widths = [(0, 0), (0, self.n_components - k), *[(0, 0)] * (array.ndim - 2)]
            return np.asarray(np.pad(array, widths, **how))

        def function(*arguments: Array) -> list[Array]:
            x, values, covariates, log_volume, weight, log_floor, omega = arguments
            values, log_volume = (
                padded(values, mode="edge"),
                padded(log_volume, constant_values=LOG_ZERO),
            )
            found = whole(x, values, covariates, log_volume, weight, log_floor, padded(omega))
            return [each[:, :k] if each.ndim == 2 else each for each in found]

        other._function, other.n_components = function, k
        other.derivatives = other.quadratic_derivatives = None
        other.mixture = replace(
            mixture,
            n_components=k,
            component_coordinates=mixture.component_coordinates[:k],
            is_truncated=True,
            flattened=None,
        )
        return other

    def restricted(self, filled: Callable[[Array], Array], free: Array) -> "CompiledRows":
        """The function of the masked coordinates, which `filled` makes into a whole vector."""
        other, whole = copy(self), self._function

        def function(part: Array, *arguments: Array) -> list[Array]:
            total, gradient, *others = whole(filled(part), *arguments)
            return [total, gradient[free], *others]

        other.derivatives = other.quadratic_derivatives = None
        other._function, other.n_coordinates = function, int(free.sum())
        other.mixture = replace(
            self.mixture, weight_coordinates=self.mixture.weight_coordinates[free]
        )
        return other

    def log_probabilities(self, x: Array, values: Array, covariates: Array) -> RowOutputs:
        """`log_joint` and `log_weights` at (row, component or 1, ...) values."""
        shape = (len(values), self.n_components)
        points = as_points(values, discrete=self.mixture.kind.discrete)
        points = for_each_component(points, self.n_components)
        by_row, by_component = np.zeros(len(values)), np.zeros(shape)
        return self(x, points, covariates, by_component, by_row, by_row, by_component)

    def adjustment(self, log_u: Array) -> Array:
        """The residual adjustment function A."""
        return np.asarray(self._per_observation(log_u)[0] * np.exp(log_u))

    @cached_property
    def row_loss(self) -> RowLoss:
        def weight(log_u: Array) -> Array:
            return np.nan_to_num(self._per_observation(log_u)[0] + np.exp(-log_u)).clip(0, 1)

        return RowLoss(weight)

    def centres(self, x: Array, covariates: Array) -> Array | None:
        """The weighted mean of the components' support points in each row, if they have any."""
        if self._centres is None:
            return None
        shape = (len(covariates), *self.mixture.values.type.shape[1:])
        centres, log_weights = self._centres(
            x, np.zeros(shape, self.mixture.values.dtype), covariates
        )
        weights = np.exp(log_weights).reshape(*log_weights.shape, *[1] * (centres.ndim - 2))
        return np.asarray((weights * centres)[:, : self.n_components].sum(axis=1))

    @graph_property
    def _centres(self) -> Function | None:
        if (centres := self._rows.centres) is None:
            return None
        inputs = [self.mixture.parameters.vector, self.mixture.values, self._rows.covariates]
        return in_numpy(inputs, [centres, self._rows.log_weights])

    def draws(self, x: Array, covariates: Array, seed: int) -> Array:
        """(row, component, ...): a random value of each component, for each row of covariates."""
        function, generators = self._sampler
        shape = (len(covariates), *self.mixture.values.type.shape[1:])
        reseed_rngs(generators, seed)
        return function(x, np.zeros(shape, self.mixture.values.dtype), covariates)[0][
            :, : self.n_components
        ]

    @graph_property
    def _sampler(self) -> tuple[Function, list[Any]]:
        inputs = [self.mixture.parameters.vector, self.mixture.values, self._rows.covariates]
        graphs = replace_rng_nodes([self._rows.draws])
        return in_numpy(inputs, graphs), find_rng_nodes(graphs)


def _graph(
    mixture: Mixture, rows: RowForm, graphs: Differentiable
) -> tuple[list[TensorVariable], list[TensorVariable]]:
    log_volume = rows.log_joint.type()
    log_joint = pt.maximum(graphs.log_joint + log_volume, np.float64(LOG_ZERO))
    weights, (total, omega, log_fitted) = weighted_likelihood(log_joint)
    cotangent = -pt.specify_shape(omega, graphs.log_joint.type.shape)
    gradient = graphs.gradient({graphs.log_joint: cotangent})
    inputs = [mixture.values, rows.covariates, log_volume, *weights]
    outputs = [total, gradient, log_joint, omega, log_fitted, graphs.log_weights]
    return [mixture.parameters.vector, *inputs], graphs.of_vector(outputs)
