"""Evaluates the weighted likelihood on rows, each of which may have covariates of its own."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import xlogy

from pymc_dm.arrays import LOG_ZERO, Array, for_each_component
from pymc_dm.data.rare import sampled_rows
from pymc_dm.density.cells import Cells
from pymc_dm.objective.base import Evaluation, Objective, wide_values
from pymc_dm.objective.by_row.derivatives import RowDerivatives
from pymc_dm.objective.row_graph import CompiledRows, RowOutputs
from pymc_dm.objective.scales import Scales

# With more coordinates than this, a search learns the curvature from its own steps.
_MOST_MEASURED = 30
# With fewer rows times coordinates than this, differences cost less than derivatives by row.
_LEAST_EXACT = 50_000
# The same for the rows alone, if they are normal vectors.
_LEAST_QUADRATIC = 8000
# A rough fit takes this many rows, or this many for each coordinate.
_ROUGH_ROWS, _ROUGH_ROWS_A_COORDINATE = 300, 20
# The same for a rough curvature.
_SAMPLE_ROWS, _SAMPLE_ROWS_A_COORDINATE = 10_000, 30


class OnRows(Objective):
    """``D = -mean(W log f)``, with each row's weight W held. Its surrogate is EM's, weighted."""

    def __init__(
        self, compiled: CompiledRows, cells: Cells, scales: Scales, weights: Array | None = None
    ) -> None:
        self.compiled, self.cells, self.scales = compiled, cells, scales
        self.n_observations, self.mass, self.points = cells.n_observations, cells.mass, cells.points
        self.is_point_mass, self.n_components = cells.is_point_mass, compiled.n_components
        self.weight_coordinates = compiled.mixture.weight_coordinates
        self.is_wide = compiled.n_coordinates > _MOST_MEASURED
        self.has_leverage = cells.covariates is not None
        n, k = len(cells.mass), self.n_components
        self.weights = np.ones(n) if weights is None else weights
        self.covariates = np.zeros((n, 0)) if cells.covariates is None else cells.covariates
        self._values = for_each_component(cells.points[:, None], k)
        self._log_volume = for_each_component(cells.log_volume, k)
        self._weighted_mass = cells.mass * self.weights
        # The volumes keep exp(log_fitted) near the mass, and are no part of D.
        self._baseline = float(self._weighted_mass @ cells.log_volume.max(axis=1))
        self._no_weight, self._no_floor = np.zeros(n), np.full(n, 2 * LOG_ZERO)
        self._nothing = np.zeros((n, k), order="F")
        is_large = self.is_wide or n * compiled.n_coordinates >= _LEAST_EXACT
        quadratic = compiled.quadratic_derivatives if n >= _LEAST_QUADRATIC else None
        self.derivatives = quadratic or (compiled.derivatives if is_large else None)
        self.rows = self._values, self.covariates

    def on(self, cells: Cells) -> "OnRows":
        """The plain likelihood of other rows."""
        return OnRows(self.compiled, cells, self.scales)

    def weighted(self, weights: Array) -> "OnRows":
        return OnRows(self.compiled, self.cells, self.scales, weights)

    def divergence(self, x: Array) -> Evaluation:
        at = self._evaluate(x, self._weighted_mass, self._no_floor, self._nothing, self._baseline)
        return self._with_hessian(at, lambda: self._no_weight)

    def with_noise(self, x: Array, log_noise: Array) -> Evaluation:
        at = self._evaluate(x, self.mass, log_noise, self._nothing, self._entropy)

        def of_loss() -> Array:
            kept = at.omega.sum(axis=1)
            return np.asarray(kept * (kept / self.mass - 1))

        return self._with_hessian(at, of_loss)

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        target = np.exp(log_target)
        omega = self.weights[:, None] * target
        entropy = float(self.weights @ xlogy(target, target / self.mass[:, None]).sum(axis=1))
        at = self.weighted_loss(x, omega)
        return replace(at, value=at.value + (self._baseline + entropy))

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        at = self._evaluate(x, self._no_weight, self._no_floor, omega, 0.0)
        return self._with_hessian(at, lambda: None)

    def model_at(self, x: Array) -> Evaluation:
        return self.weighted_loss(x, self._nothing)

    def condensed(self, omega: Array) -> tuple[Objective, Array]:
        total = omega.sum(axis=1)
        count = max(_ROUGH_ROWS, _ROUGH_ROWS_A_COORDINATE * self.compiled.n_coordinates)
        rows = np.flatnonzero(total)
        if len(rows) <= 1.5 * count:
            return (
                (self, omega) if 1.5 * len(rows) > len(total) else (self.subset(rows), omega[rows])
            )
        # A light component gets as many of them as a heavy one.
        room = omega @ (1 / (omega.sum(axis=0) + 1e-300))
        rows, stands_for = sampled_rows(self.covariates, room, count)
        return self.subset(rows), omega[rows] * (stands_for / room[rows])[:, None]

    @property
    def stages(self) -> list[Array]:
        """For continuous vectors, locations and spreads, or covariances would do their work."""
        parameters, points = self.compiled.mixture.parameters, self.points
        if points.ndim == 1 or points.dtype.kind != "f" or len(self.scales.unit) < parameters.size:
            return []
        return self.locations_and_spreads

    @property
    def locations_and_spreads(self) -> list[Array]:
        """Masks of the coordinates that have no transform, and of those that one changes."""
        parameters = self.compiled.mixture.parameters
        return [parameters.untransformed_coordinates, ~parameters.identity_coordinates]

    @property
    def sample(self) -> Objective:
        return self if self.sample_rows is None else self._sampled(*self.sample_rows)

    @cached_property
    def sample_rows(self) -> tuple[Array, Array] | None:
        """The rows of `sample` and their masses; None if it has all the rows."""
        count = max(_SAMPLE_ROWS, _SAMPLE_ROWS_A_COORDINATE * self.compiled.n_coordinates)
        if len(self.mass) < 3 * count:
            return None
        rows, mass = sampled_rows(self.covariates, self.mass, count)
        return rows[mass > 0], mass[mass > 0]

    def _sampled(self, rows: Array, mass: Array) -> Objective:
        return self.subset(rows, mass).weighted(self.weights[rows])

    def log_density(self, at: Evaluation) -> Array:
        """log f at each row."""
        return np.asarray(at.log_fitted - self.cells.log_volume.max(axis=1))

    def losses(self, at: Evaluation) -> Array:
        """Each row's term of D."""
        return np.where(self.weights > 0, -self.weights * self.log_density(at), 0)

    def centres(self, x: Array) -> Array | None:
        """A typical value of each row under the model, if PyMC knows one."""
        return self.compiled.centres(x, self.covariates)

    def log_mass_at_points(self, x: Array) -> Array:
        return self.model_at(x).log_joint

    def log_weights(self, x: Array) -> Array:
        """(row, component): log(pi_k)."""
        found = self.compiled.log_probabilities(x, self._values, self.covariates).log_weights
        return np.broadcast_to(found, self._nothing.shape)

    def scores(self, at: Evaluation) -> Array | None:
        """(row, coordinate): the gradient of log f, if derivatives by row give it."""
        if self.derivatives is None:
            return None
        found = np.concatenate([each for _, each in self.score_blocks(at)])
        return found if np.isfinite(found).all() else None

    def score_blocks(self, at: Evaluation) -> Iterator[tuple[slice, Array]]:
        if self.derivatives is not None:
            yield from self.derivatives.scores(at.x, self.rows, _shares(at))

    def traces(self, x: Array, steps: Array) -> Array | None:
        """Each row's second derivatives of -log f along the columns of `steps`, summed."""
        if not isinstance(self.derivatives, RowDerivatives):
            return None
        return self.derivatives.traces(x, self.rows, _shares(self.model_at(x)), steps)

    def exact_scores(self, x: Array) -> Array | None:
        if (scores := self.scores(self.model_at(x))) is not None:
            return scores
        scores = np.zeros((len(self.mass), len(x)))
        for row in range(len(scores)):
            if (at := self.subset(slice(row, row + 1)).divergence(x)).value < np.inf:
                scores[row] = -at.gradient
        return scores

    def model_mass(self, at: Evaluation) -> Array:
        return np.asarray(at.omega.sum(axis=1))

    def score_span(self, x: Array) -> Array | None:
        at, rng = self.model_at(x), np.random.default_rng(0)
        # A far outlier would drown the other rows, so each counts for less as its score grows.
        size = 1 / (1 + np.abs(at.log_fitted - np.median(at.log_fitted))) * (at.log_fitted > -1e4)
        shares = np.nan_to_num(size[:, None] * np.exp(at.log_responsibility))
        signs = (rng.standard_normal((len(size), 1)) for _ in range(len(x) + 8))
        return np.array([self.weighted_loss(x, each * shares).gradient for each in signs])

    def adjustment(self, x: Array, log_u: Array) -> Array:
        return self.compiled.adjustment(log_u)

    def widened(self, count: int, rng: np.random.Generator) -> Objective:
        if self.cells.covariates is not None:
            return self
        return self.on(Cells.at(wide_values(self.points, count, rng)))

    @cached_property
    def _entropy(self) -> float:
        return float(self.mass @ np.log(self.mass))

    def subset(self, rows: Array | slice, mass: Array | None = None) -> "OnRows":
        """The plain likelihood of some of the rows, by default with equal masses."""
        cells, values = self.cells, self.cells.values[rows]
        return self.on(
            Cells(
                values,
                np.full(len(values), 1 / len(values)) if mass is None else mass,
                cells.n_observations,
                cells.points[rows],
                cells.log_volume[rows],
                covariates=self.covariates[rows],
            )
        )

    def _with_hessian(self, at: Evaluation, of_loss: Callable[[], Array | None]) -> Evaluation:
        """`of_loss` gives each row's second derivative in log f, or None if omega is held."""
        if self.derivatives is None:
            return at
        hessian = partial(self.derivatives.hessian, at.x, self.rows, at.omega)
        return at.with_hessian(lambda: hessian(of_loss()))

    def _evaluate(
        self, x: Array, weight: Array, log_floor: Array, omega: Array, baseline: float
    ) -> Evaluation:
        out = self.compiled(
            x, self._values, self.covariates, self._log_volume, weight, log_floor, omega
        )
        value, gradient = float(out.total) + baseline, out.gradient
        if not abs(value) < -LOG_ZERO * 1e-25:
            value = np.inf
        elif not np.isfinite(gradient).all():
            gradient = self._careful_gradient(x, out)
            value = value if np.isfinite(gradient).all() else np.inf
        return Evaluation(x, value, gradient, self.scales, *out[2:5], self.weights)

    def _careful_gradient(self, x: Array, out: RowOutputs) -> Array:
        """A row that a component cannot produce has a cotangent of 0, but 0 * inf is NaN.

        This asks again without the ignored rows, and with each component's likeliest value in
        place of those that it has no share in.
        """
        idle = np.abs(out.omega) < 1e-100
        rows = ~idle.all(axis=1)
        if not rows.any():
            return np.zeros(len(x))
        likeliest = self.points[out.log_joint.argmax(axis=0)]
        is_idle = np.expand_dims(idle[rows], tuple(range(2, self._values.ndim)))
        safe, omega = np.where(is_idle, likeliest, self._values[rows]), np.where(idle, 0, out.omega)
        others = self.covariates, self._log_volume, self._no_weight, self._no_floor, omega
        return self.compiled(x, safe, *(each[rows] for each in others)).gradient


def _shares(at: Evaluation) -> Array:
    """The responsibilities, with none for a row that no component can produce."""
    return np.where(at.is_impossible[:, None], 0, np.exp(at.log_responsibility))
