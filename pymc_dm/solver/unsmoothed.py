"""A table's rows as they are, with no kernel: where the noise is fitted and the evidence taken."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_dm.arrays import LOG_ZERO, NEARLY_ZERO, Array
from pymc_dm.data.rows import places_in
from pymc_dm.data.table import Table
from pymc_dm.density.background import Background
from pymc_dm.density.boxes import Box, Line, plain_box, spikes
from pymc_dm.density.cells import Cells
from pymc_dm.density.noise import MIXTURE, Noise, Rule
from pymc_dm.density.support import Support
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.with_noise import WithNoise


class Observed:
    """What is known of a table before any fit, whatever its density estimate."""

    def __init__(self, table: Table, log_volume: Array, is_atom: Array, support: Support) -> None:
        """`log_volume` is 0, but for the densities that a point mass shuts out."""
        self.table, self.is_atom, self.support = table, is_atom, support
        self.line = Line.of(table.values, table.counts, is_atom, support)
        self.background = Background.of(table, self.line)
        self._log_volume = log_volume

    def cells(self, few: Table) -> tuple[Cells, Array]:
        """Cells for some of the table's rows, and their places in it.

        Their volumes make a good fit's mass in each about the data's.
        """
        table = self.table
        rows = np.arange(len(few)) if few is table else places_in(table, few.values, few.covariates)
        volume = np.log(few.counts / few.n_observations) - self.background.log_own[rows]
        # No other cell may have the volume that marks a point mass.
        volume = np.where(self.is_atom[rows], 0, volume + NEARLY_ZERO * (volume == 0))
        log_volume = self._log_volume[rows] + volume[:, None]
        return Cells.of(few, discrete=self.support.discrete, log_volume=log_volume), rows

    @cached_property
    def plain_box(self) -> list[Box]:
        return plain_box(self.table, self.line)

    @cached_property
    def spikes(self) -> list[Box]:
        return spikes(self.table, self.line, float(self.background.step[0]))


class WithResiduals(NamedTuple):
    """The model at one point, on some rows."""

    at: Evaluation
    # Both are on the line.
    log_f: Array
    residual: Array


@dataclass(frozen=True)
class Unsmoothed:
    """Some or all of a table's rows, with counts that stand for all, and the model on them."""

    observed: Observed
    # An `OnCells` or an `OnRows`, and the places of its cells in the table.
    objective: Any
    places: Array

    @cached_property
    def line(self) -> Line:
        whole, counts = self.observed.line, self.objective.mass * self.objective.n_observations
        places = self.places
        position, log_stretch = np.asfortranarray(whole.position[places]), whole.log_stretch[places]
        return Line(position, log_stretch, counts.round(6), whole.is_atom[places], whole.step)

    def model_at(self, x: Array) -> WithResiduals:
        at = self.objective.model_at(x)
        log_f = np.nan_to_num(at.log_fitted - self.log_unit, nan=LOG_ZERO)
        return WithResiduals(
            at, log_f, residuals(self.objective, x, self.line, self.observed.support)
        )

    @cached_property
    def log_unit(self) -> Array:
        """An evaluation's log-probabilities, less this, are densities on the line."""
        return np.asarray(self.objective.cells.log_volume.max(axis=1) - self.line.log_stretch)

    def best_noise(self, model: WithResiduals, rule: Rule) -> Noise:
        # Only a mixture has a component that errors on the plain scale could take.
        fixed = self.observed.spikes + self.observed.plain_box * (rule is MIXTURE)
        return Noise.best(self.line, model.residual, model.log_f, rule, fixed)

    def with_noise(self, log_noise: Array) -> WithNoise:
        """The objective of the model plus this density on the line."""
        return WithNoise(self.objective, log_noise - self.line.log_stretch)

    def log_caps(self, log_f: Array, rule: Rule) -> Sequence[float]:
        """The most that log(g - f) may be for a density on the line, and for a point mass."""
        line = self.line
        log_median = 0.0 if line.is_atom.all() else float(line.median(log_f))
        atom_share = line.counts @ line.is_atom / line.counts.sum() or 1.0
        return list(np.log(rule.excess_cap) + np.array([log_median, np.log(atom_share)]))

    def log_excess(self, log_odds: Array, log_f: Array, rule: Rule) -> Array:
        """log(g - f) on the line, in the estimate."""
        return rule.log_excess(log_odds, self.line.is_atom, self.log_caps(log_f, rule))

    def unrounded(self) -> "Unsmoothed":
        """Each number as two, with the rounding's variance, so that no tie draws a component in."""
        cells, observed = self.objective.cells, self.observed
        if observed.support.discrete or not observed.background.is_heaped.all():
            return self
        signs = np.outer(~observed.is_atom[self.places], [-1, 1]).ravel()
        doubled = replace(
            cells,
            values=cells.values.repeat(2),
            mass=cells.mass.repeat(2) / 2,
            points=cells.points.repeat(2) + signs * observed.background.step / np.sqrt(12),
            log_volume=cells.log_volume.repeat(2, axis=0) - np.log(2),
        )
        return Unsmoothed(observed, self.objective.on(doubled), self.places.repeat(2))


class NoisyPart(NamedTuple):
    """The model and its noise on one table's rows."""

    rows: Unsmoothed
    model: WithResiduals
    rule: Rule
    noise: Noise
    # log(e r / (1 - e)) on the line.
    log_odds: Array

    @classmethod
    def at(cls, rows: Unsmoothed, x: Array, rule: Rule, *, has_noise: bool = True) -> "NoisyPart":
        """With the noise that best suits the model at `x`."""
        plain = cls(rows, rows.model_at(x), rule, Noise(), np.full(len(rows.places), -np.inf))
        return plain.with_best_noise() if has_noise else plain

    def with_best_noise(self) -> "NoisyPart":
        if not self.model.at.value < np.inf:
            return self
        noise = self.rows.best_noise(self.model, self.rule)
        log_odds = noise.log_odds(self.rows.line, self.model.residual)
        return self._replace(noise=noise, log_odds=log_odds)

    @property
    def log_g(self) -> Array:
        """``log(g / (1 - e))``, with the noise less its cost."""
        if not self.noise.boxes:
            return self.model.log_f
        return np.asarray(np.logaddexp(self.model.log_f, self.log_odds - self.rule.cost))

    @property
    def members(self) -> Array:
        """(row, component): how many observations each component takes."""
        kept = self.rows.line.counts * np.exp(self.model.log_f - self.log_g)
        return np.nan_to_num(kept[:, None] * np.exp(self.model.at.log_responsibility))

    @property
    def is_spike(self) -> Array:
        """A mask of the rows at a point mass of the noise."""
        position = self.rows.line.position
        points = [box.low for box in self.noise.boxes if (box.low == box.high).all()]
        return np.isin(position[:, 0], points) & (position.shape[1] == 1)

    def layers(self) -> tuple[float, ...]:
        """For plain numbers: shares and ends of noise that is level on the line, for smoothing."""
        return (*self._nested_layers(), *self._stairs())

    def _stairs(self) -> Iterator[float]:
        """A box on the plain scale, as steps that are each level on the line."""
        for box, share in zip(self.noise.boxes, self.noise.shares, strict=True):
            if box.is_plain:
                edges = np.linspace(max(box.low[0], box.high[0] - 6), box.high[0], 13)
                for low, high in pairwise(self.rows.observed.support.from_line(edges)):
                    yield from (share * (high - low) * np.exp(box.log_height), low, high)

    def _nested_layers(self) -> tuple[float, ...]:
        pairs = zip(self.noise.boxes, self.noise.shares * (1 - self.noise.atoms.share), strict=True)
        nested = [(box, share) for box, share in pairs if box.is_nested]
        if not nested:
            return ()
        boxes, shares = zip(*nested, strict=True)
        ends = np.array([[box.low[0], box.high[0]] for box in boxes])
        ends += np.array([-0.5, 0.5]) * self.rows.line.step
        widths = np.ptp(ends, axis=1)
        heights = shares * np.exp([box.log_height for box in boxes])
        heights *= min(
            np.exp(self.rows.log_caps(self.model.log_f, self.rule)[0]) / heights.sum(), 1
        )
        table = np.column_stack([heights * widths, self.rows.observed.support.from_line(ends)])
        return tuple(table[widths > 0].ravel().tolist())

    def score(self) -> float:
        """The log-likelihood, less the cost of the noise and BIC's charge for its boxes."""
        line, n = self.rows.line, float(self.rows.line.counts.sum())
        total = line.counts @ (self.log_g - line.log_stretch) + n * np.log1p(-self.noise.share)
        return float(total) - self.noise.charge(n)


class HeldNoise(NamedTuple):
    """A fit's noise, as it weighs rows that the fit has not seen."""

    noise: Noise
    support: Support
    # The point whose centres place the boxes.
    x: Array
    rule: Rule
    log_caps: Sequence[float]

    @classmethod
    def of(cls, part: NoisyPart, n: int) -> "HeldNoise":
        """`n` is the number of all the rows, seen or not."""
        rows, model = part.rows, part.model
        noise = part.noise.with_room_for_others(rows.line, model.residual, n)
        caps = rows.log_caps(model.log_f, part.rule)
        return cls(noise, rows.observed.support, model.at.x, part.rule, caps)

    def log_excess(self, rows: OnRows) -> Array:
        """log(g - f) at each row, as a density."""
        line = Line.of(rows.cells.values, rows.mass, rows.is_point_mass, self.support)
        log_odds = self.noise.log_odds(line, residuals(rows, self.x, line, self.support))
        on_line = self.rule.log_excess(log_odds, line.is_atom, self.log_caps)
        return np.asarray(on_line - line.log_stretch)


def residuals(objective: Any, x: Array, line: Line, support: Support) -> Array:
    """Each row's position, less its centre under the model if that differs from row to row."""
    if objective.cells.covariates is None or (centres := objective.centres(x)) is None:
        return line.position
    centres = support.to_line(centres.reshape(len(centres), -1)[:, : line.position.shape[1]])
    return np.asarray(
        line.position - np.nan_to_num(centres, posinf=0, neginf=0).clip(-1e300, 1e300)
    )
