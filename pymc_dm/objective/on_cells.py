"""Evaluates D and Q on a set of cells."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array, for_each_component, slices
from pymc_dm.density.cells import Cells
from pymc_dm.objective.base import Evaluation, Objective, wide_values
from pymc_dm.objective.graph import CompiledObjective, Criterion
from pymc_dm.objective.scales import Scales

# A rough fit takes each component's values in this many slices.
_SLICES = 24


class OnCells(Objective):
    """The compiled function, bound to one set of cells."""

    def __init__(
        self, compiled: CompiledObjective, cells: Cells, scales: Scales | None = None
    ) -> None:
        self.compiled, self.cells = compiled, cells
        self.n_observations, self.mass, self.points = cells.n_observations, cells.mass, cells.points
        self.is_point_mass, self.weight_coordinates = (
            cells.is_point_mass,
            compiled.weight_coordinates,
        )
        self.scales = Scales.standard(compiled.n_coordinates) if scales is None else scales
        self.n_components = k = compiled.n_components
        self._values = for_each_component(cells.points[:, None], k)
        self._log_volume = for_each_component(cells.log_volume, k)
        self._log_mass = np.log(cells.mass)
        self._nothing = np.zeros((len(cells.mass), k), order="F")
        self._no_weights = np.zeros(k)
        self._no_mass, self._no_floor = 0 * cells.mass, np.full(len(cells.mass), 2 * LOG_ZERO)

    def on(self, cells: Cells) -> "OnCells":
        """The same function on other cells."""
        return self if cells is self.cells else OnCells(self.compiled, cells, self.scales)

    def at_points(self, points: Array) -> "OnCells":
        """The same cells, with the model evaluated at other points."""
        return self.on(replace(self.cells, points=points))

    def without_noise(self, at: Evaluation) -> tuple["OnCells", Evaluation]:
        """The model alone, against which noise shows as outliers. The value stays the same."""
        if self.cells.noise is None:
            return self, at
        alone = self.on(replace(self.cells, noise=None))
        return alone, replace(alone.divergence(at.x), value=at.value)

    def divergence(self, x: Array) -> Evaluation:
        return self._evaluate(
            x, self.cells.baseline, self.compiled.divergence, self._log_mass, None
        )

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        criterion = self.compiled.divergence
        return self._evaluate(x, self.cells.baseline, criterion, self._log_mass, log_target)

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        return self._evaluate(
            x, 0.0, self.compiled.likelihood, self._no_mass, self._no_floor, omega
        )

    def model_at(self, x: Array) -> Evaluation:
        return self.weighted_loss(x, self._nothing)

    def condensed(self, omega: Array) -> tuple[Objective, Array]:
        if self.points.ndim > 1 or self.cells.smoother or len(omega) <= 1.5 * _SLICES:
            return self, omega
        # Each component has values of its own. The square root keeps the slices in its tails thin.
        rows, weights = zip(
            *(slices(each, np.sqrt(each), _SLICES) for each in omega.T), strict=True
        )
        places = np.column_stack(rows)
        log_volume = np.take_along_axis(self._log_volume, places, axis=0)
        other = self.on(replace(Cells.at(self.points[places[:, 0]]), log_volume=log_volume))
        other._values = self.points[places]
        return other, np.column_stack(weights)

    def with_noise(self, x: Array, log_noise: Array) -> Evaluation:
        baseline, criterion = float(self.mass @ self._log_mass), self.compiled.likelihood
        return self._evaluate(x, baseline, criterion, self.mass, log_noise, self._nothing)

    def log_mass_at_points(self, x: Array) -> Array:
        """(point, component): the model's mass before any smoothing."""
        return self.compiled.log_masses(x, self._values, self._log_volume)[0]

    def exact_scores(self, x: Array) -> Array | None:
        if self.cells.smoother is not None:
            return None
        at = self.divergence(x)
        responsibility = np.exp(at.log_responsibility)
        scores = np.zeros((len(self._values), len(x)))
        for cell in np.flatnonzero(~at.is_impossible):
            arguments = x, self._values[[cell]], responsibility[[cell]], self._no_weights
            gradient = self.compiled.gradient(*arguments)
            is_sound = np.isfinite(gradient).all()
            scores[cell] = -(gradient if is_sound else self._careful_gradient(*arguments))
        return scores

    def cell_weights(self, at: Evaluation) -> Array:
        """``(A(u) + 1) / u`` where ``u > 1``, and else 1."""
        g, f = self.mass, np.exp(at.log_fitted)
        # From sum(omega) = f (A + empty_cost).
        weight = (at.omega.sum(axis=1) + f * (1 - self.compiled.empty_cost)) / g
        return np.where(g > f, weight, 1.0)

    def around_observations(self, by_cell: Array) -> tuple[Array, Array]:
        if (sources := self.cells.sources) is None:
            return by_cell, self.mass
        # What a kernel spreads beyond the cells counts as the average.
        mean = self.mass @ by_cell
        return sources.spread @ (by_cell - mean) + mean, sources.mass

    def adjustment(self, x: Array, log_u: Array) -> Array:
        log_joint = np.zeros(self.n_components) - (log_u[:, None] + np.log(self.n_components))
        found = self.compiled.divergence(log_joint, 0 * log_u, None)
        return np.asarray(found.omega.sum(axis=1) * np.exp(log_u) - self.compiled.empty_cost)

    def widened(self, count: int, rng: np.random.Generator) -> Objective:
        return self.on(Cells.at(wide_values(self.points, count, rng)))

    def _evaluate(
        self, x: Array, baseline: float, criterion: Callable[..., Criterion], *given: Array | None
    ) -> Evaluation:
        """`criterion` takes the components' masses in the cells, and then what is `given`."""
        log_joint, log_weights = self.compiled.log_masses(x, self._values, self._log_volume)
        if (smoother := self.cells.smoother) is None:
            found = criterion(log_joint, *given)
            omega, of_weights = found.omega, self._no_weights
        else:
            for carefully in (False, True):
                smoothed = smoother(log_joint, log_weights, carefully=carefully)
                in_cells, own_share = self._with_noise(smoothed.log_joint)
                found = criterion(in_cells, *given)
                omega = found.omega * own_share
                # A robust divergence does not care how improbable an outlier is.
                if not (np.abs(omega[smoothed.underflowed]) > 1e-30).any():
                    break
            log_joint, (omega, of_weights) = in_cells, smoothed.pull_back(omega)
        value = float(found.total) + baseline
        gradient = self.compiled.gradient(x, self._values, omega, of_weights)
        if not abs(value) < -LOG_ZERO * 1e-25:
            value = np.inf
        elif not np.isfinite(gradient).all():
            gradient = self._careful_gradient(x, self._values, omega, of_weights)
            value = value if np.isfinite(gradient).all() else np.inf
        return Evaluation(x, value, gradient, self.scales, log_joint, *found[1:])

    def _with_noise(self, log_joint: Array) -> tuple[Array, Array | float]:
        """The components' masses with equal parts of any noise, and their own shares in those."""
        if self.cells.noise is None:
            return log_joint, 1.0
        share, layer = self.cells.noise
        own = log_joint + np.log1p(-share)
        both = np.logaddexp(own, np.log(layer / self.n_components)[:, None])
        return both, np.exp(own - both)

    def _careful_gradient(self, x: Array, values: Array, omega: Array, of_weights: Array) -> Array:
        """A value that a component cannot produce has no weight, but 0 * inf is NaN.

        This asks again with the component's likeliest value in its place.
        """
        has_none = np.abs(omega) < 1e-100
        rows = self.log_mass_at_points(x).argmax(axis=0)
        likeliest = self._values[rows, np.arange(self.n_components)]
        safe = np.where(np.expand_dims(has_none, tuple(range(2, values.ndim))), likeliest, values)
        of_weights = np.where(np.abs(of_weights) < 1e-100, 0.0, of_weights)
        return self.compiled.gradient(x, safe, np.where(has_none, 0.0, omega), of_weights)
