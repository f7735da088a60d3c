"""D, Q and the weighted likelihood as one compiled function, since each compile costs seconds."""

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
from pymc_dm.objective.gradient import Differentiable, in_part, log_add, summed

# What the function's `given` argument holds: for D, for Q, for the weighted likelihood, and in its
# first column for the model plus noise.
NOTHING, LOG_TARGET, OMEGA, LOG_NOISE = (np.array(mode, dtype=np.int8) for mode in range(4))


class Outputs(NamedTuple):
    """What the compiled function returns."""

    total: Array
    gradient: Array
    # (point, component): log(pi_k h_k), and then a row of log(pi_k).
    log_density: Array
    # These are by cell, as in `Evaluation`.
    log_joint: Array
    omega: Array
    log_fitted: Array
    adjustment_slope: Array


class CompiledObjective:
    """One mixture and one divergence, as a function of any cells.

    Where the model is smoothed, the kernel lies between the log-densities and the divergence. So
    the function can also run each half by itself.
    """

    @builds_graphs
    def __init__(self, mixture: Mixture, form: LogForm, empty_cost: float, backend: str) -> None:
        self.n_components = k = mixture.n_components
        self.n_coordinates = mixture.parameters.size
        self.weight_coordinates = mixture.weight_coordinates
        self.empty_cost = empty_cost
        self._function, self.backend = compile_for(backend, *_graph(mixture, form, empty_cost))
        self._no_rows, self._one_row, self._two_rows = (np.zeros((n, k)) for n in range(3))

    def given(self, inputs: tuple[Array, ...]) -> "CompiledObjective":
        """The function for the group with these values of the mixture's `group_inputs`."""
        other, function = copy(self), self._function
        other._function = lambda *arguments: function(*arguments, *inputs)
        return other

    def restricted(self, filled: Callable[[Array], Array], free: Array) -> "CompiledObjective":
        """The function of the masked coordinates, which `filled` makes into a whole vector."""
        other = copy(self)
        other._function, other.n_coordinates = (
            in_part(self._function, filled, free),
            int(free.sum()),
        )
        other.weight_coordinates = self.weight_coordinates[free]
        return other

    def whole(
        self, x: Array, values: Array, log_volume: Array, log_mass: Array, mode: Array, given: Array
    ) -> Outputs:
        """Everything, for cells that are each one point."""
        return Outputs(
            *self._function(
                x, values, log_volume, log_mass, mode, given, self._no_rows, self._one_row
            )
        )

    def model_half(self, x: Array, values: Array, cotangent: Array) -> Outputs:
        """`log_density`, and the gradient of ``-sum(cotangent * log_density)``."""
        none = self._no_rows
        return Outputs(*self._function(x, values, none, np.zeros(0), OMEGA, none, none, cotangent))

    def divergence_half(
        self, x: Array, values: Array, log_joint: Array, log_mass: Array, mode: Array, given: Array
    ) -> Outputs:
        """The total and the outputs by cell, from the components' masses in the cells."""
        return Outputs(
            *self._function(
                x, values[:1], self._no_rows, log_mass, mode, given, log_joint, self._two_rows
            )
        )


def _graph(
    mixture: Mixture, form: LogForm, empty_cost: float
) -> tuple[list[TensorVariable], list[TensorVariable]]:
    log_mass = pt.dvector("log_mass")
    mode = pt.scalar("mode", dtype="int8")
    log_volume, given, other_joint, other_cotangent = (mixture.log_joint.type() for _ in range(4))

    graphs = Differentiable(mixture, mixture.log_joint, mixture.log_weights)
    raw, log_weights = graphs.log_joint, graphs.log_weights
    log_density = pt.concatenate([raw, log_weights[None]])
    n_own = log_volume.shape[0]
    log_joint = pt.concatenate([raw[:n_own] + log_volume, other_joint])
    log_joint = pt.maximum(log_joint, np.float64(LOG_ZERO))

    log_fitted, _, log_responsibility = summed(log_joint)
    own_target = log_responsibility + log_mass[:, None]

    # D is Q with the responsibilities of the same point.
    masses = Masses(pt.switch(pt.eq(mode, NOTHING), own_target, given), log_joint)
    cost, adjustment = form._terms(masses)
    unseen = np.float64(empty_cost)
    weighted, scored = pt.eq(mode, OMEGA), pt.eq(mode, LOG_NOISE)
    log_explained = log_add(log_fitted, given[:, 0])[:, None]
    kept = pt.exp(pt.minimum(log_joint - log_explained, 0) + log_mass[:, None])
    score = pt.exp(log_mass[:, None]) * (log_mass[:, None] - log_explained) / mixture.n_components
    omega = pt.switch(weighted, given, pt.switch(scored, kept, adjustment + unseen * masses.f))
    terms = pt.switch(
        weighted, -given * log_joint, pt.switch(scored, score, cost - unseen * masses.f)
    )
    total = terms.sum() + pt.switch(weighted | scored, 0, unseen)

    cotangent = pt.specify_shape(
        pt.concatenate([omega[:n_own], other_cotangent]), log_density.type.shape
    )
    gradient = graphs.gradient(log_density, -cotangent)
    slope = form._adjustment_slope(log_mass - log_fitted)
    outputs = graphs.of_vector([total, gradient, log_density, log_joint, omega, log_fitted, slope])
    inputs = [mixture.values, log_volume, log_mass, mode, given, other_joint, other_cotangent]
    return [mixture.parameters.vector, *inputs, *mixture.group_inputs], outputs
