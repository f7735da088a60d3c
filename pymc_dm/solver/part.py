"""One table, bound to its compiled variable."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import RECENTRE, Density
from pymc_dm.density.lookup import kernel_average, nearest
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.score import LOW_FLOOR, Floor, Score
from pymc_dm.solver.collapse import collapsed_components
from pymc_dm.solver.measures import Measures
from pymc_dm.solver.noise import Noise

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
    # An `OnCells`, an `OnRows` or a `Score`.
    objective: Any
    # The same function on the density's subsample, and a valid point from which to fit partitions.
    subsample: Any
    base_point: Evaluation
    # Whether the score chooses between its minima, and not D.
    is_chosen_by_score: bool = False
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
        return self.density.piloted is not None

    @property
    def measures(self) -> Measures:
        if "measures" not in self.known:
            values, support = self.table.values, self.density.support
            log_volume, is_atom = np.zeros((len(values), 1)), np.zeros(len(values), dtype=bool)
            if support is not None and support.atoms:
                log_volume, is_atom = (
                    support.log_volume(values, log_volume[:, 0]),
                    support.is_atom(values),
                )
            discrete = self.mixture.kind.discrete
            self.known["measures"] = Measures(self.table, log_volume, is_atom, discrete=discrete)
        measures: Measures = self.known["measures"]
        return measures

    @property
    def unsmoothed(self) -> tuple[Any, Array]:
        """The objective on enough of the table's rows for a pilot fit, and their places."""
        if "unsmoothed" not in self.known:
            few = table = self.table
            if table.values.ndim > 1:
                few = table.thinned(len(self.subsample.mass))
            elif len(table) > 1.5 * _PILOT_VALUES:
                ranks = np.cumsum(table.counts) * (_PILOT_VALUES / table.n_observations) // 1
                kept = self.density.subsample.values
                sides = (np.searchsorted(kept, table.values, side) for side in ("left", "right"))
                few = table.grouped(ranks + sum(sides))
            cells, rows = self.measures.cells(few)
            self.known["unsmoothed"] = self.objective.on(cells), rows
        found: tuple[Any, Array] = self.known["unsmoothed"]
        return found

    def score(self, floor: Floor) -> Score:
        objective, rows = self.unsmoothed
        if self.density.piloted is not None and self.measures.is_rounded:
            objective, rows = (
                objective.on(self.measures.unrounded(objective.cells, rows)),
                rows.repeat(2),
            )
        most = floor.most if self.table.values.ndim == 1 else np.inf
        return Score(objective, np.log(floor.c) + self.measures.background.log_q(most)[rows])

    def scored(self, floor: Floor) -> Self:
        """The same, with the score as its objective."""
        density = replace(self.density, refine=None, rough=None, is_local=False, piloted=None)
        return replace(self, density=density, objective=self.score(floor))

    def made_for(self, x: Array) -> Self:
        """The same, with a bandwidth for the components at `x`, and any noise around them."""
        if self.density.piloted is None:
            return self
        score = self.score(LOW_FLOOR)
        members = np.nan_to_num(score.divergence(x).omega) * score.n_observations
        density = self.density.piloted(score.cells.values, members, self.noise_layer(x))
        return replace(self, density=density, objective=self.objective.on(density.cells))

    def noise_layer(self, x: Array) -> tuple[float, ...]:
        """The share and the ends of any uniform noise among numbers that `x` leaves unexplained."""
        if self.table.values.ndim > 1:
            return ()
        log_f, floor = self.log_density(x), self.measures.background.log_q(LOW_FLOOR.most)
        noise = Noise.best(self.table, self.measures, log_f, log_f < floor + np.log(LOW_FLOOR.c))
        # Rounded, so that nearly equal pilots agree.
        share = float(2 ** (np.round(8 * np.log2(noise.layer_share)) / 8))
        return (share, *noise.low.tolist(), *noise.high.tolist()) if 0 < share < 0.5 else ()

    def log_density(self, x: Array) -> Array:
        """log f at each of the table's rows."""
        return np.asarray(self.objective.on(self.measures.whole).model_at(x).log_fitted)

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
        finer, background = self.unsmoothed[0], self.measures.background
        rough = self.subsample if isinstance(self.subsample, OnCells) else finer
        needed = self.mixture.kind.dimension or 1
        if self.table.covariates is not None:
            needed = max(needed, self.mixture.coordinates_a_component // needed - 1)
        heaping = background.step * background.is_heaped
        return collapsed_components(rough, finer, x, self.mixture.weights(x)[0], needed, heaping)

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
            mixture, self.table, self.density, objective, x[free], known={"measures": self.measures}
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
