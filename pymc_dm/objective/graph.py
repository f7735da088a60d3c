"""The compiled functions of a fit on cells: the model, its gradient, and two criteria."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.backends.functions import compile_for
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.divergences.base import LogForm, Masses
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.gradient import Differentiable, summed, weighted_likelihood

Graph = tuple[list[TensorVariable], list[TensorVariable]]


class Criterion(NamedTuple):
    """A criterion's value, and by cell what `Evaluation` has under the same names."""

    total: Array
    omega: Array
    log_fitted: Array
    adjustment_slope: Array


class CompiledObjective:
    """One mixture and one divergence, as functions of any cells.

    A criterion sees only the components' masses in the cells. So a kernel can lie between the
    model and the criterion, and all models of one K share the criterion's function.
    """

    @builds_graphs
    def __init__(self, mixture: Mixture, form: LogForm, empty_cost: float, backend: str) -> None:
        self.n_components, self.n_coordinates = mixture.n_components, mixture.parameters.size
        self.weight_coordinates, self.empty_cost = mixture.weight_coordinates, empty_cost
        model, gradient = _model_graphs(mixture)
        self._model, self.backend = compile_for(backend, *model)
        self._gradient, _ = compile_for(self.backend, *gradient)
        log_joint = mixture.log_joint.type()
        self._divergence, _ = compile_for(self.backend, *_divergence(log_joint, form, empty_cost))
        weights, outputs = weighted_likelihood(log_joint)
        self._likelihood, _ = compile_for(self.backend, [log_joint, *weights], outputs)

    def given(self, inputs: tuple[Array, ...]) -> "CompiledObjective":
        """The functions for the group with these values of the mixture's `group_inputs`."""
        other, model, gradient = copy(self), self._model, self._gradient
        other._model = lambda *arguments: model(*arguments, *inputs)
        other._gradient = lambda *arguments: gradient(*arguments, *inputs)
        return other

    def restricted(self, filled: Callable[[Array], Array], free: Array) -> "CompiledObjective":
        """The functions of the masked coordinates, which `filled` makes into a whole vector."""
        other, model, gradient = copy(self), self._model, self._gradient
        other._model = lambda part, *arguments: model(filled(part), *arguments)
        other._gradient = lambda part, *arguments: [gradient(filled(part), *arguments)[0][free]]
        other.n_coordinates = int(free.sum())
        other.weight_coordinates = self.weight_coordinates[free]
        return other

    def log_masses(self, x: Array, values: Array, log_volume: Array) -> list[Array]:
        """(point, component): log(pi_k h_k) plus the log volume; and log(pi_k)."""
        return self._model(x, values, log_volume)

    def divergence(self, log_joint: Array, log_mass: Array, log_target: Array | None) -> Criterion:
        """D from the components' log masses in the cells and the data's; or Q, with a target."""
        target = log_joint if log_target is None else log_target
        is_own = np.array(float(log_target is None))
        return Criterion(*self._divergence(log_joint, log_mass, is_own, target))

    def likelihood(
        self, log_joint: Array, weight: Array, log_floor: Array, omega: Array
    ) -> Criterion:
        """``-sum(weight * log(f + floor)) - sum(omega * log_joint)``. Its A has a slope of 1."""
        total, omega, log_fitted = self._likelihood(log_joint, weight, log_floor, omega)
        return Criterion(total, omega, log_fitted, np.ones(len(weight)))

    def gradient(self, x: Array, values: Array, omega: Array, of_weights: Array) -> Array:
        """The gradient of ``-sum(omega * log(pi_k h_k)) - sum(of_weights * log(pi_k))``."""
        return self._gradient(x, values, omega, of_weights)[0]


def _model_graphs(mixture: Mixture) -> tuple[Graph, Graph]:
    graphs = Differentiable(mixture, mixture.log_joint, mixture.log_weights)
    log_volume, omega = mixture.log_joint.type(), graphs.log_joint.type()
    of_weights = graphs.log_weights.type()
    log_masses = [
        pt.maximum(each, np.float64(LOG_ZERO))
        for each in (graphs.log_joint + log_volume, graphs.log_weights)
    ]
    # A copy, or this cotangent would replace the part that comes through log_joint.
    gradient = graphs.gradient({graphs.log_joint: -omega, graphs.log_weights.copy(): -of_weights})
    first, last = [mixture.parameters.vector, mixture.values], mixture.group_inputs
    return (
        ([*first, log_volume, *last], graphs.of_vector(log_masses)),
        ([*first, omega, of_weights, *last], graphs.of_vector([gradient])),
    )


def _divergence(log_joint: TensorVariable, form: LogForm, empty_cost: float) -> Graph:
    log_mass, is_own, log_target = pt.dvector("log_mass"), pt.dscalar("is_own"), log_joint.type()
    log_fitted, _, log_responsibility = summed(log_joint)
    # D is Q with the responsibilities of the same point.
    own_target = log_responsibility + log_mass[:, None]
    masses = Masses(pt.switch(is_own, own_target, log_target), log_joint)
    cost, adjustment = form._terms(masses)
    unseen = np.float64(empty_cost)
    total, omega = (cost - unseen * masses.f).sum() + unseen, adjustment + unseen * masses.f
    slope = form._adjustment_slope(log_mass - log_fitted)
    return [log_joint, log_mass, is_own, log_target], [total, omega, log_fitted, slope]
