"""One table, bound to its compiled variable."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table
from pymc_dm.density.background import Guess
from pymc_dm.density.cells import RECENTRE, Cells, Density
from pymc_dm.density.lookup import kernel_average, nearest, positions
from pymc_dm.density.noise import BINARY, MIXTURE, SINGLE, Rule
from pymc_dm.density.support import Support
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.with_noise import WithNoise
from pymc_dm.solver.collapse import collapsed_components
from pymc_dm.solver.unsmoothed import NoisyPart, Observed, Unsmoothed

# A component with more of its mass than this on unseen values is fitted with a large bias.
_SPARSE = 0.35
# A pilot fit takes a longer table in about this many slices, and the subsample's values.
_PILOT_VALUES = 150


@dataclass(frozen=True)
class Part:
    """The observations of one group of one observed variable, and their objective."""

    mixture: Mixture
    table: Table
    density: Density
    # An `OnCells`, an `OnRows` or a `WithNoise`.
    objective: Any
    # The same function on the density's subsample, and a valid point from which to fit partitions.
    subsample: Any
    base_point: Evaluation
    # Whether the evidence chooses between its minima, and not D.
    is_chosen_by_evidence: bool = False
    # Whether its objective is the likelihood of the model plus guessed noise.
    has_guessed_noise: bool = False
    # What is costly to find, and holds for every variant of this part.
    known: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        table: Table,
        density: Density,
        objective: Any,
        x: Array,
        **others: Any,
    ) -> Self:
        subsample = objective.on(density.subsample)
        return cls(mixture, table, density, objective, subsample, subsample.model_at(x), **others)

    @property
    def is_piloted(self) -> bool:
        """Whether its objective has to be made for a point near the minimum."""
        return self.has_pilot_bandwidth

    @property
    def has_pilot_bandwidth(self) -> bool:
        """Whether a pilot fit sets its smoothing. Any other pilot sets the rows' weights."""
        return self.density.piloted is not None

    @property
    def is_true_divergence(self) -> bool:
        """Whether D compares the model with plain frequencies, and so is at least 0."""
        is_counted = self.mixture.kind.discrete and self.density.name == "empirical"
        return is_counted and not self.has_guessed_noise

    @property
    def is_one_population(self) -> bool:
        """Whether all of its rows share one distribution."""
        return self.table.covariates is None

    @property
    def rule(self) -> Rule:
        """How much noise its model may have."""
        values = self.table.values
        if self.mixture.kind.discrete and values.ndim == 1 and np.ptp(values) <= 1:
            return BINARY
        return SINGLE if self.mixture.n_components == 1 else MIXTURE

    @property
    def observed(self) -> Observed:
        if "observed" not in self.known:
            values = self.table.values
            support = self.density.support or Support(self.mixture.kind.discrete)
            log_volume, is_atom = np.zeros((len(values), 1)), np.zeros(len(values), dtype=bool)
            if support.atoms:
                log_volume = support.log_volume(values, log_volume[:, 0])
                is_atom = support.is_atom(values)
            self.known["observed"] = Observed(self.table, log_volume, is_atom, support)
        found: Observed = self.known["observed"]
        return found

    @property
    def whole(self) -> Unsmoothed:
        """The model on all of the table's rows."""
        return self._unsmoothed("whole", lambda: self.table)

    @property
    def few(self) -> Unsmoothed:
        """The same on enough of them to compare starts."""
        return self._unsmoothed("few", self._enough_rows)

    @property
    def rough(self) -> Unsmoothed:
        """The same, with rounded numbers spread out."""
        if "rough" not in self.known:
            self.known["rough"] = self.few.unrounded() if self.density.piloted else self.few
        found: Unsmoothed = self.known["rough"]
        return found

    @property
    def unsmoothed_objective(self) -> Any:
        """The objective on enough rows to compare starts; None if it is smoothed."""
        if self.has_guessed_noise:
            return self.objective
        return self.few.objective if self.density.name == "empirical" else None

    def _unsmoothed(self, name: str, rows: Callable[[], Table]) -> Unsmoothed:
        if name not in self.known:
            if (table := rows()) is self.table and name != "whole":
                self.known[name] = self.whole
            else:
                cells, places = self.observed.cells(table)
                self.known[name] = Unsmoothed(self.observed, self.subsample.on(cells), places)
        found: Unsmoothed = self.known[name]
        return found

    @property
    def _coarsest(self) -> Any:
        """The model alone, on the subsample."""
        return self.subsample

    def _enough_rows(self) -> Table:
        table = self.table
        if table.values.ndim > 1:
            return table.thinned(len(self.subsample.mass))
        if len(table) <= 1.5 * _PILOT_VALUES:
            return table
        ranks = np.cumsum(table.counts) * (_PILOT_VALUES / table.n_observations) // 1
        kept = self.density.subsample.values
        sides = (np.searchsorted(kept, table.values, side) for side in ("left", "right"))
        return table.grouped(ranks + sum(sides))

    def under(self, guess: Guess) -> Self:
        """The same, with the likelihood of the model plus guessed noise as its objective."""
        log_q = self.observed.background.log_q(
            guess.most if self.table.values.ndim == 1 else np.inf
        )
        objective = WithNoise(self.rough.objective, np.log(guess.c) + log_q[self.rough.places])
        density = replace(self.density, refine=None, rough=None, is_local=False, piloted=None)
        return replace(self, density=density, objective=objective, has_guessed_noise=True)

    def with_pilot(self, pilot: NoisyPart, x: Array) -> Self:
        """The same, with a bandwidth for the pilot's components, and with its noise around them."""
        if self.density.piloted is None:
            return self
        density = self.density.piloted(self.table.values, pilot.members, pilot.layers())
        return replace(self, density=density, objective=self.objective.on(density.cells))

    def row_weights(self, objective: Any, at: Evaluation) -> Array:
        """The weight of each of the table's rows, from an evaluation of D."""
        cells, values = objective.cells, self.table.values
        weights: Array = objective.cell_weights(objective.without_noise(at)[1])
        if cells.sources is None:
            return weights
        if values.ndim == 1:
            order = np.argsort(cells.values)
            return np.interp(values, cells.values[order], weights[order])
        if self.density.spread is None:
            return weights[nearest(cells.values, self.table)]
        return kernel_average(self.density.spread, cells, weights[:, None], values)[:, 0]

    def at_observations(self, cells: Cells, by_cell: Array, sample: Sample) -> Array:
        """(cell, ...) values, at each of the rows from which the table was made."""
        values, rows = np.unique(sample.values, return_inverse=True, axis=0)
        if cells.sources is not None and self.density.spread is not None:
            # What a kernel spreads beyond the cells counts as the average.
            mean = cells.mass @ by_cell
            by_value = kernel_average(self.density.spread, cells, by_cell - mean, values) + mean
        elif (places := positions(cells.values, values)).min() >= 0:
            by_value = by_cell[places]
        else:
            known, wanted = (each.reshape(len(each), -1) for each in (cells.values, values))
            by_value = by_cell[nearest(known, Table(wanted, np.ones(len(wanted))))]
        return np.asarray(by_value[rows.ravel()])

    def is_exact(self, x: Array) -> bool:
        """Whether a regression leaves no residual at all."""
        return False

    def objective_for(self, x: Array, roughly: bool) -> OnCells:
        """The objective on cells that are good near `x`."""
        density, objective = self.density, self.objective
        if roughly and density.rough is not None:
            objective = objective.on(density.rough)
        if density.is_local:
            objective = self.subsample
            # The first points are placed from the data, and the next from the model on those.
            for _ in range(2):
                objective = self.finer(objective, x, RECENTRE) or self.objective
        return objective

    def finer(self, objective: OnCells, x: Array, done: int) -> OnCells | None:
        """The objective on the quadrature that follows `done` refinements, if there is one."""
        refine = self.density.refine
        cells = refine and refine(done, objective.cells, objective.log_mass_at_points(x))
        return objective.on(cells) if cells else None

    def collapsed(self, x: Array) -> Array:
        """A mask of the components that have narrowed onto next to no values."""
        if self.mixture.kind.discrete:
            return np.zeros(self.mixture.n_components, dtype=bool)
        finer, background = self.few.objective, self.observed.background
        needed = self.mixture.kind.dimension or 1
        if self.table.covariates is not None:
            needed = max(needed, self.mixture.coordinates_a_component // needed - 1)
        heaping = background.step * background.is_heaped
        weights, log_unit = self.mixture.weights(x)[0], self.few.log_unit
        return collapsed_components(self._coarsest, finer, x, weights, needed, heaping, log_unit)

    def restricted(self, x: Array, free: Array) -> Self:
        """The same in the masked coordinates alone, with the others as in `x`."""
        base = x.copy()

        def filled(part: Array) -> Array:
            whole = base.copy()
            whole[free] = part
            return whole

        compiled = self.objective.compiled.restricted(filled, free)
        objective = type(self.objective)(
            compiled, self.density.cells, self.objective.scales.part(free)
        )
        mixture = replace(self.mixture, weights=lambda part: self.mixture.weights(filled(part)))
        return self.of(
            mixture, self.table, self.density, objective, x[free], known={"observed": self.observed}
        )

    def unseen_share(self, at: Evaluation) -> float:
        """How much of a component's mass the frequencies miss, or 0 if none misses too much."""
        cells = self.objective.cells
        if not self.mixture.kind.discrete or cells.sources is not None:
            return 0.0
        (weights,) = self.mixture.weights(at.x)
        unseen = 1 - np.exp(at.log_joint).sum(axis=0) / weights
        # A component that is meant for hardly any of the data is no sign of a sparse table.
        members = cells.counts @ np.exp(at.log_responsibility)
        singles = (cells.counts <= 2) @ np.exp(at.log_responsibility)
        sparse = (unseen > _SPARSE) & (weights * cells.n_observations >= 3)
        sparse &= singles >= np.minimum(3, members)
        return float(unseen[sparse].max(initial=0))
