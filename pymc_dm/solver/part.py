"""One table, bound to its compiled variable."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import RECENTRE, Density
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.solver.collapse import collapsed_components

# A component with more of its mass than this on unseen values is fitted with a large bias.
_SPARSE = 0.35


@dataclass(frozen=True)
class Part:
    """The observations of one group of one observed variable, and their objective."""

    mixture: Mixture
    table: Table
    density: Density
    objective: OnCells
    # The same function on the density's subsample, and a valid point from which to fit partitions.
    subsample: OnCells
    base_point: Evaluation

    @classmethod
    def of(
        cls, mixture: Mixture, table: Table, density: Density, objective: OnCells, x: Array
    ) -> "Part":
        subsample = objective.on(density.subsample)
        return cls(mixture, table, density, objective, subsample, subsample.model_at(x))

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
        return collapsed_components(self.subsample, x, self.mixture.weights(x)[0])

    def restricted(self, x: Array, free: Array) -> "Part":
        """The same in the masked coordinates alone, with the others as in `x`."""
        base = x.copy()

        def filled(part: Array) -> Array:
            whole = base.copy()
            whole[free] = part
            return whole

        compiled = self.objective.compiled.restricted(filled, free)
        objective = OnCells(compiled, self.density.cells, self.objective.scales.part(free))
        mixture = replace(self.mixture, weights=lambda part: self.mixture.weights(filled(part)))
        return Part.of(mixture, self.table, self.density, objective, x[free])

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
