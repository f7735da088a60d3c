"""Builds and compiles D and Q, and evaluates them on a table of cells."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.backends.functions import compile_for
from pymc_dm.density.cells import Cells
from pymc_dm.divergences.base import LogForm, Masses
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.mixture.reader import Mixture

# What the function's `given` argument holds. One function serves all three, as each further
# compile would cost seconds.
_NOTHING, _LOG_TARGET, _OMEGA = (np.array(mode, dtype=np.int8) for mode in range(3))


class Evaluation(NamedTuple):
    """A function of the parameters at `x`. Its value is infinite where they are invalid."""

    x: Array
    value: float
    gradient: Array
    # (cell, component): log(pi_k h_k), with LOG_ZERO for -inf.
    log_joint: Array
    # (cell, component): the weights for which gradient = -sum(omega * grad log_joint).
    omega: Array
    # (cell,): log f, and the slope A'(u) of the residual adjustment function.
    log_fitted: Array
    adjustment_slope: Array

    @property
    def is_impossible(self) -> Array:
        """A mask of the cells that no component can produce."""
        return self.log_fitted <= LOG_ZERO

    @property
    def log_responsibility(self) -> Array:
        shifted = self.log_joint - self.log_joint.max(axis=1, keepdims=True)
        return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))


class CompiledObjective:
    """D, Q and the weighted likelihood of one mixture, as one function of any table."""

    def __init__(self, mixture: Mixture, form: LogForm, empty_cost: float, backend: str) -> None:
        self.n_components = mixture.n_components
        self.weight_coordinates = mixture.weight_coordinates
        self.empty_cost = empty_cost
        self.function, self.backend = compile_for(backend, *_graph(mixture, form, empty_cost))


class Objective:
    """The compiled function, bound to one table. Call it with NumPy's warnings off."""

    def __init__(self, compiled: CompiledObjective, cells: Cells) -> None:
        self.compiled = compiled
        self.cells = cells
        self._values = np.repeat(cells.points[:, None], compiled.n_components, axis=1)
        self._log_mass = np.log(cells.mass)
        self._nothing = np.zeros(self._values.shape)

    def divergence(self, x: Array) -> Evaluation:
        """D at `x`."""
        return self._evaluate(x, _NOTHING, self._nothing)

    def log_target(self, given: Evaluation) -> Array:
        """Each component's share of the data, log(g w_k): all that Q needs of the given point."""
        return self._log_mass[:, None] + given.log_responsibility

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        """Q at `x`."""
        return self._evaluate(x, _LOG_TARGET, log_target)

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        """The negative weighted log-likelihood, ``-sum(omega * log(pi_k h_k))``."""
        return self._evaluate(x, _OMEGA, np.ascontiguousarray(omega))

    def model_at(self, x: Array) -> Evaluation:
        """The log-probabilities alone, with a value of 0 wherever `x` is valid."""
        return self.weighted_loss(x, self._nothing)

    def scores(self, x: Array) -> Array:
        """(cell, parameter): the exact gradient of log f; zero where f is."""
        at = self.divergence(x)
        responsibility = np.exp(at.log_responsibility)
        scores = np.zeros((len(self._values), len(x)))
        for cell in np.flatnonzero(~at.is_impossible):
            row = slice(cell, cell + 1)
            scores[cell] = -self._evaluate(x, _OMEGA, responsibility[row], row).gradient
        return scores

    def _evaluate(
        self, x: Array, mode: Array, given: Array, rows: slice = slice(None)
    ) -> Evaluation:
        function, values, log_mass = (
            self.compiled.function,
            self._values[rows],
            self._log_mass[rows],
        )
        total, gradient, log_joint, omega, *by_cell = function(x, values, log_mass, mode, given)
        value = float(total)
        if not abs(value) < -LOG_ZERO * 1e-25:
            value = np.inf
        elif not np.isfinite(gradient).all():
            # A value that a component cannot produce has weight 0, but 0 * inf is NaN. Ask again
            # with the component's likeliest value in its place.
            idle = np.abs(omega) < 1e-100
            safe = np.where(idle, self._likeliest_values(x), values)
            gradient = function(x, safe, log_mass, _OMEGA, np.where(idle, 0.0, omega))[1]
            if not np.isfinite(gradient).all():
                value = np.inf
        return Evaluation(x, value, gradient, log_joint, omega, *by_cell)

    def _likeliest_values(self, x: Array) -> Array:
        outputs = self.compiled.function(x, self._values, self._log_mass, _OMEGA, self._nothing)
        return self.cells.points[outputs[2].argmax(axis=0)]


def _graph(
    mixture: Mixture, form: LogForm, empty_cost: float
) -> tuple[list[TensorVariable], list[TensorVariable]]:
    log_mass = pt.dvector("log_mass")
    mode = pt.scalar("mode", dtype="int8")
    given = mixture.log_joint.type("given")

    blocks = [block.type() for block in mixture.parameters.blocks]
    from_blocks = dict(zip(mixture.parameters.blocks, blocks, strict=True))
    raw = rewrite_pregrad(graph_replace(mixture.log_joint, from_blocks, strict=False))
    log_joint = pt.maximum(raw, np.float64(LOG_ZERO))

    largest = log_joint.max(axis=1)
    # The minimum changes nothing, but keeps rewrites from mixing this small difference of huge
    # numbers into the sums below.
    shifted = pt.minimum(log_joint - largest[:, None], 0)
    log_total = pt.log(pt.exp(shifted).sum(axis=1))
    log_fitted = largest + log_total
    own_target = shifted + (log_mass - log_total)[:, None]

    # D is Q with the responsibilities of the same point.
    masses = Masses(pt.switch(pt.eq(mode, _NOTHING), own_target, given), log_joint)
    cost, adjustment = form._terms(masses)
    unseen = np.float64(empty_cost)
    weighted = pt.eq(mode, _OMEGA)
    omega = pt.switch(weighted, given, adjustment + unseen * masses.f)
    terms = pt.switch(weighted, -given * log_joint, cost - unseen * masses.f)
    value = terms.sum() + pt.switch(weighted, 0, unseen)

    try:
        gradients = pt.grad(None, blocks, known_grads={raw: -omega}, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError) as error:
        raise UnsupportedModelError(
            f"PyTensor cannot differentiate the log-probability of {mixture.name!r}: {error} "
            "Write it with PyTensor operations that have gradients."
        ) from error
    gradient = pt.concatenate([each.ravel() for each in gradients])
    slope = form._adjustment_slope(log_mass - log_fitted)
    outputs = graph_replace(
        [value, gradient, log_joint, omega, log_fitted, slope],
        {block: source for source, block in from_blocks.items()},
        strict=False,
    )
    return [mixture.parameters.vector, mixture.values, log_mass, mode, given], outputs
