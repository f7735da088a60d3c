"""A table as the score sees it: with no kernel, and beside its own density."""

from dataclasses import replace

import numpy as np

from pymc_dm.arrays import NEARLY_ZERO, Array
from pymc_dm.data.rows import places_in
from pymc_dm.data.table import Table
from pymc_dm.density.background import Background
from pymc_dm.density.cells import Cells


class Measures:
    """What a table's pilot fits and scores need, whatever its density estimate."""

    def __init__(self, table: Table, log_volume: Array, is_atom: Array, *, discrete: bool) -> None:
        """`log_volume` is 0, but for the densities that a point mass shuts out."""
        self.is_atom, self.discrete = is_atom, discrete
        self.whole = Cells.of(table, discrete=discrete, log_volume=log_volume)
        self.background, self._table = Background.of(table, is_atom, discrete=discrete), table

    def cells(self, few: Table) -> tuple[Cells, Array]:
        """Cells for some of the table's rows, and their places in it.

        Their volumes make a good fit's mass in each about the data's.
        """
        table = self._table
        rows = np.arange(len(few)) if few is table else places_in(table, few.values, few.covariates)
        volume = np.log(few.counts / few.n_observations) - self.background.log_own[rows]
        # No other cell may have the volume that marks a point mass.
        volume = np.where(self.is_atom[rows], 0, volume + NEARLY_ZERO * (volume == 0))
        log_volume = self.whole.log_volume[rows] + volume[:, None]
        return Cells.of(few, discrete=self.discrete, log_volume=log_volume), rows

    @property
    def is_rounded(self) -> bool:
        return bool(self.background.is_heaped.all()) and not self.discrete

    def unrounded(self, cells: Cells, rows: Array) -> Cells:
        """Each number as two, with the rounding's variance, so that no tie draws a pilot in."""
        offsets = (
            np.outer(~self.is_atom[rows], [-1, 1]).ravel() * self.background.step / np.sqrt(12)
        )
        return replace(
            cells,
            values=cells.values.repeat(2),
            mass=cells.mass.repeat(2) / 2,
            points=cells.points.repeat(2) + offsets,
            log_volume=cells.log_volume.repeat(2, axis=0) - np.log(2),
        )
