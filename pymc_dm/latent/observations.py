"""One outcome's observations, on the scale on which its noise is uniform."""

from functools import cached_property

import numpy as np
from pymc.logprob import transforms

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.background import Background, Guess
from pymc_dm.density.boxes import Box, Line, nested_boxes, plain_box, spikes
from pymc_dm.density.noise import MIXTURE, Atoms, Noise, Rule
from pymc_dm.density.support import Support, is_point_mass, least_gap
from pymc_dm.distributions.pymc_private import pymc_private
from pymc_dm.latent.family import IMPOSSIBLE, Family
from pymc_dm.model.scope import distribution_parts

# How many of the narrowest boxes a whole slot is tried in, besides the widest.
_NARROW_BOXES = 3


class Observations:
    """The columns of a table are put in units of their own, so that they can share their noise."""

    def __init__(self, family: Family, index: int, x: Array) -> None:
        """`x` is a valid point."""
        self._family, self._index, self.place = family, index, family.places[index]
        self.outcome = outcome = family.conditional.ties.outcomes[index]
        self._is_seen, self._support = family.is_seen[index], _support(family, index)
        self.values = family.values[index][self._is_seen]
        self.is_atom = _atoms(family, index, x)
        rows = self.values.reshape(len(self.values), -1)
        self._origin, self._unit = self._units(rows)
        standard = (rows - self._origin) / self._unit
        # A gap in a vector is filled as if by noise of the usual spread.
        is_gap = np.isnan(standard)
        spread = np.nan_to_num(np.ptp(np.nanquantile(standard, [0.02, 0.98], axis=0), axis=0))
        standard = np.where(is_gap, np.nan_to_num(np.nanmedian(standard, axis=0)), standard)
        log_unit = np.where(is_gap, -np.log(spread + (spread == 0)), np.log(self._unit))
        self._table = Table(
            standard if outcome.is_vector else standard[:, 0], np.ones(len(rows), dtype=np.int64)
        )
        self.line = Line.of(standard, self._table.counts, self.is_atom, self._support)
        # A density on the line is the model's, times the exponential of this.
        self.log_stretch = self.line.log_stretch + log_unit.sum(axis=1) * ~self.is_atom

    @cached_property
    def takes_noise(self) -> bool:
        """With two possible values, one wrong value looks like another probability."""
        is_binary = self.outcome.is_discrete and np.ptp(self.values) <= 1
        return not (is_binary or self.is_atom.all() or len(self.values) < 3)

    def central_among(self, mask: Array) -> Array:
        """A mask of those in the mask that are near enough to their own middle for a first fit."""
        if not mask.any():
            return mask
        offsets = np.abs(self.line.position - np.median(self.line.position[mask], axis=0))
        spread = np.array([usual_offset(each, 1.0) for each in offsets[mask].T])
        return np.asarray(mask & ((offsets < 9 * spread).all(axis=1) | self.is_atom))

    @cached_property
    def distinct(self) -> Array:
        """A number for each observation, which equal ones share."""
        position = self.line.position
        key = position @ np.random.default_rng(0).uniform(1, 2, position.shape[1])
        return np.asarray(np.unique(key, return_inverse=True)[1])

    def guess(self, guess: Guess) -> Array:
        """The log odds of noise that follows the data's own density."""
        log_q = self._background.log_q(np.inf if self.outcome.is_vector else guess.most)
        return np.asarray(np.log(guess.c) + log_q + self.line.log_stretch - self.log_stretch)

    def residuals(self, centres: Array | None) -> Array:
        """Each observation's position, less that of its centre under the model."""
        if centres is None or centres.shape != self._family.values[self._index].shape:
            return self.line.position
        standard = (
            centres[self._is_seen].reshape(len(self.values), -1) - self._origin
        ) / self._unit
        on_line = self._support.to_line(standard)[:, : self.line.position.shape[1]]
        return np.asarray(self.line.position - np.nan_to_num(on_line, posinf=0, neginf=0))

    def best_noise(
        self, log_f: Array, counts: Array, centres: Array | None, rule: Rule
    ) -> tuple[Noise, Array, Array]:
        """The boxes that pay for themselves, their log odds, and log(g - f) in the estimate."""
        line, on_line = self.line._replace(counts=counts), log_f + self.log_stretch
        residuals = self.residuals(centres)
        fixed = self._spikes + plain_box(self._table, line) * (rule is MIXTURE)
        noise = Noise.best(line, residuals, on_line, rule, fixed)
        log_odds = noise.log_odds(line, residuals)
        usual = [line.median(on_line), np.log(np.mean(self.is_atom) or 1)]
        caps = list(np.log(rule.excess_cap) + np.array(usual))
        log_excess = rule.log_excess(log_odds, self.is_atom, caps)
        return noise, log_odds - self.log_stretch, log_excess - self.log_stretch

    @cached_property
    def in_boxes(self) -> list[Array]:
        """The log-densities of some uniform distributions of the values, the widest first."""
        line = self.line
        if self.is_atom.all():
            return [np.zeros(len(self.values))]
        widest, *others = nested_boxes(line, line.position, np.inf, np.inf)
        # A box on one or two values, such as on the zeros of counts, would be a class.
        others = [each for each in others if ((each.high - each.low) > 2 * line.step).all()]
        return [self._log_density(each) for each in (widest, *others[-_NARROW_BOXES:])]

    def in_box_around(self, is_member: Array) -> Array:
        """The log-density of the uniform distribution that just holds the masked observations."""
        own = self.line.position[is_member & ~self.is_atom]
        if len(own) < 3 or not self.takes_noise:
            return self.in_boxes[0]
        low, high = own.min(axis=0), own.max(axis=0)
        log_height = -np.log(high - low + self.line.step + 1e-300).sum()
        return self._log_density(Box(low, high, log_height, is_nested=True))

    def _log_density(self, box: Box) -> Array:
        line = self.line
        # A share of one half has odds of one.
        noise = Noise([box], np.array([0.5]), Atoms.of(line, line.position))
        return np.maximum(noise.log_odds(line, line.position) - self.log_stretch, IMPOSSIBLE)

    @cached_property
    def _background(self) -> Background:
        return Background.of(self._table, self.line)

    @cached_property
    def _spikes(self) -> list[Box]:
        return spikes(self._table, self.line, float(self._background.step[0]))

    def _units(self, rows: Array) -> tuple[Array | float, Array]:
        """An origin and a unit for each observation: those of its column."""
        owners, unit = self._family.owners[self._index], np.ones(rows.shape)
        across = [a for a in range(owners.ndim) if not np.ptp(owners, axis=a).any()]
        if self._support.discrete or self._support.upper < np.inf or self.outcome.is_vector:
            return 0.0, unit
        if owners.ndim != 2 or len(across) != 1:
            return 0.0, unit
        column, origin = np.indices(owners.shape)[across[0]][self._is_seen], np.zeros(rows.shape)
        for each in np.unique(column):
            own = rows[column == each]
            middle = np.median(own) * (self._support.lower == -np.inf)
            spread = np.median(abs(own - middle)) or 1
            # Each column is a little off, or all their medians would pile up like a repeated code.
            off = 0.05 * np.sin(each + 1) * spread
            origin[column == each] = middle + off * (self._support.lower == -np.inf)
            unit[column == each] = spread + off
        return origin, unit


def _support(family: Family, index: int) -> Support:
    outcome = family.conditional.ties.outcomes[index]
    if outcome.is_vector:
        totals = family.values[index].sum(axis=-1)
        is_fixed = np.isclose(totals, total := np.median(totals)).mean() > 0.9
        return Support(outcome.is_discrete, total=float(total) if is_fixed else None)
    if outcome.is_discrete or distribution_parts(outcome.distribution):
        return Support(outcome.is_discrete)
    distribution = outcome.distribution
    match pymc_private("_default_transform")(distribution.owner.op, distribution):
        case transforms.LogTransform():
            return Support(False, 0.0, closed=(0.0,))
        case transforms.LogOddsTransform():
            return Support(False, 0.0, 1.0, closed=(0.0, 1.0))
    return Support(False)


def _atoms(family: Family, index: int, x: Array) -> Array:
    """A mask of the observations at a point mass, whose log-probability is unlike those beside."""
    outcome, values = family.conditional.ties.outcomes[index], family.values[index]
    is_seen = family.is_seen[index]
    if outcome.is_discrete or outcome.is_vector or not distribution_parts(outcome.distribution):
        return np.zeros(is_seen.sum(), dtype=bool)
    gap = least_gap(values, np.median(np.abs(values[is_seen])))
    shifted = [
        family.with_values(
            [each + side * gap if i == index else each for i, each in enumerate(family.values)]
        )
        for side in (0, -1, 1)
    ]
    rng, found = np.random.default_rng(0), np.zeros(is_seen.sum(), dtype=bool)
    # At one point a mass can equal the density beside it, as for a censored exponential of rate 1.
    for distance in (0, 0.3):
        point = x + distance * rng.uniform(0.3, 1, len(x))
        latents = family.latents(0, family.base_effects + distance)
        found |= is_point_mass(*(each.terms(point, latents)[0][index][is_seen] for each in shifted))
    return found


def usual_offset(offsets: Array, if_all_tied: float) -> float:
    """The median of those that are not zero. With ties, a rare event would seem far out."""
    return float(np.median(offsets[offsets > 0])) if offsets.any() else if_all_tied
