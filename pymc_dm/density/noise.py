"""The noise in ``g = (1 - e) f + e r``, where r is a mixture of a few uniform boxes."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_dm.arrays import Array
from pymc_dm.data.hashing import hashes
from pymc_dm.density.boxes import Box, Line, far_box, nested_boxes

# A row with less weight than this counts as ignored.
IGNORED_BELOW = 0.2
_LARGEST_SHARE = 0.5
# This many of the narrowest nested boxes are all tried, and about as many of the others.
_MOST_NESTED = 12
# With more rows than this, the shares are fitted to bins of the log-density, of this width.
_MANY_ROWS, _BIN = 3000, 0.02


class Rule(NamedTuple):
    """How much noise a kind of model may have."""

    # What each row of noise costs, in log-likelihood.
    cost: float
    # The most that a box's density may be, over the median row's: the far one, the widest, others.
    far_cap: float
    widest_cap: float
    cap: float
    # In the estimate, g - f is this many times the noise, up to a cap of the same kind.
    excess_factor: float
    excess_cap: float

    def log_excess(self, log_odds: Array, is_atom: Array, log_caps: Sequence[float]) -> Array:
        """log(g - f) in the estimate. The caps are for a density, and for a point mass."""
        log_cap = np.where(is_atom, log_caps[1], log_caps[0])
        return np.asarray(np.minimum(log_odds + np.log(self.excess_factor), log_cap))


# The cost is about what a normal loses on a uniform, so no slight misfit pays for ignoring a class.
# The factor is NED's A(inf) + 1, which makes a far row's weight its probability of being real.
MIXTURE = Rule(
    cost=0.15, far_cap=1 / 2, widest_cap=1 / 4, cap=1 / 16, excess_factor=3, excess_cap=np.inf
)
# The boxes would take much of a skewed distribution, and the last cap gives its tails back.
SINGLE = Rule(cost=0, far_cap=1, widest_cap=1, cap=1 / 4, excess_factor=3, excess_cap=0.03)
# With two possible values there is one box. Half of it looks like the model, and gets weight back.
BINARY = Rule(cost=0, far_cap=0, widest_cap=np.inf, cap=0, excess_factor=1, excess_cap=np.inf)


class Atoms(NamedTuple):
    """The part of each nested box that falls on the model's point masses, as by censoring."""

    # A row may have one on either side of the usual residual.
    below: float = 0.0
    above: float = 0.0
    middle: float = 0.0

    @classmethod
    def of(cls, line: Line, residual: Array) -> "Atoms":
        if not line.is_atom.any():
            return cls()
        middle = float(line.median(residual[:, 0]))
        shares, is_below = line.counts * line.is_atom / line.counts.sum(), residual[:, 0] < middle
        return cls(float(shares @ is_below), float(shares @ ~is_below), middle)

    @property
    def share(self) -> float:
        return self.below + self.above

    def log_mass(self, residual: Array) -> Array:
        return np.log(np.where(residual[:, 0] < self.middle, self.below, self.above) + 1e-300)


class Noise(NamedTuple):
    """Some boxes, and the share of the data that each holds."""

    boxes: Sequence[Box] = ()
    shares: Array = np.zeros(0)
    atoms: Atoms = Atoms()

    @classmethod
    def best(
        cls, line: Line, residual: Array, log_f: Array, rule: Rule, fixed: Sequence[Box] = ()
    ) -> "Noise":
        """The boxes that pay for themselves beside a model with the density f on the line.

        `fixed` are those that do not depend on the model.
        """
        if line.is_atom.all():
            return cls()
        log_median, n = float(line.median(log_f)), float(line.counts.sum())
        caps = log_median + np.log([rule.widest_cap, rule.cap + 1e-300])
        boxes = list(nested_boxes(line, residual, *caps))
        wide = boxes[:-_MOST_NESTED]
        boxes = wide[:: len(wide) // _MOST_NESTED + 1] + boxes[-_MOST_NESTED:]
        if rule is not BINARY:
            boxes += [*far_box(line, log_f, log_median, log_median + np.log(rule.far_cap)), *fixed]
        every = cls(boxes, np.ones(len(boxes)), Atoms.of(line, residual))
        log_densities = every._log_boxes(line, residual) - rule.cost
        charges = np.array([_charge(each, n) for each in boxes])
        shares = paying_shares(log_f, log_densities, line.counts, charges)
        kept = np.flatnonzero(shares)
        shares *= _LARGEST_SHARE / max(shares.sum(), _LARGEST_SHARE)
        return every._replace(boxes=[boxes[each] for each in kept], shares=shares[kept])

    @property
    def share(self) -> float:
        """e."""
        return float(self.shares.sum())

    def charge(self, n: float) -> float:
        """What BIC takes from the log-likelihood for the boxes."""
        return sum(_charge(each, n) for each in self.boxes)

    def log_odds(self, line: Line, residual: Array) -> Array:
        """``log(e r / (1 - e))`` at each row."""
        terms = self._log_boxes(line, residual) + np.log(self.shares / (1 - self.share))
        return reduce(np.logaddexp, terms.T) if self.boxes else np.full(len(terms), -np.inf)

    def with_room_for_others(self, line: Line, residual: Array, n: int) -> "Noise":
        """The same, with a box without ends, for rows that were not seen when it was fitted.

        It takes a row where a box around that row alone would pay for itself, among n rows.
        """
        if line.is_atom.all():
            return self
        widest = next(nested_boxes(line, residual, np.inf, np.inf))
        endless = widest._replace(low=widest.low - np.inf, high=widest.high + np.inf)
        shares = np.append(self.shares, np.exp(-1 - _charge(endless, n)) / n)
        return self._replace(boxes=[*self.boxes, endless], shares=shares)

    def _log_boxes(self, line: Line, residual: Array) -> Array:
        """(row, box): the log-densities on the line."""
        # By columns, since NumPy is slow to sum along many short rows.
        found = np.empty((len(residual), len(self.boxes)), order="F")
        log_atoms = self.atoms.log_mass(residual[line.is_atom])
        for column, box in zip(found.T, self.boxes, strict=True):
            log_height = box.log_height + np.log1p(-self.atoms.share * box.is_nested)
            log_height = log_height + (line.log_stretch if box.is_plain else 0)
            column[:] = np.where(box.holds(line.position, residual), log_height, -np.inf)
            column[line.is_atom] = log_atoms if box.is_nested else -np.inf
        return found


def _charge(box: Box, n: float) -> float:
    """A box has a share, and unless it is nested, two ends of its own in each entry."""
    return (1 if box.is_nested else 1 + 2 * len(box.low)) * float(np.log(n)) / 2


def _binned(log_f: Array, log_boxes: Array, counts: Array) -> tuple[Array, Array]:
    """(row, source) densities of the model and the boxes, in any unit for each row; and counts."""
    if not (is_seen := counts > 0).all():
        # A resample leaves some units out, and a bin of those alone would have no mean.
        log_f, log_boxes, counts = log_f[is_seen], log_boxes[is_seen], counts[is_seen]
    if len(counts) > _MANY_ROWS:
        top = log_boxes.max(axis=1, initial=-1e3)
        gaps = np.round((log_f - top).clip(-300, 30) / _BIN)
        pattern, levels = np.zeros((2, len(top)))
        for column in log_boxes.T:
            is_inside = np.isfinite(column)
            pattern = 2 * pattern + is_inside
            # Most boxes are level, and this tells apart the rows of one that is not.
            np.add(levels, column - top, out=levels, where=is_inside)
        bins = pd.factorize(hashes(gaps, pattern, np.round(levels / _BIN / 5)))[0]
        example = np.zeros(bins.max() + 1, dtype=int)
        example[bins] = np.arange(len(bins))
        totals = np.bincount(bins, counts)
        log_f = np.bincount(bins, counts * (log_f - top).clip(-1e6, 30)) / totals + top[example]
        log_boxes, counts = log_boxes[example], totals
    both = np.column_stack([log_f, log_boxes])
    # A finite loss on any one row is enough to keep its box.
    return np.exp((both - both.max(axis=1, keepdims=True)).clip(-200)), counts


def paying_shares(log_f: Array, log_boxes: Array, counts: Array, charges: Array) -> Array:
    """The boxes' likeliest shares, with zero for each that gains less than its charge."""
    densities, counts = _binned(log_f, log_boxes, counts)
    if (counts @ (densities[:, 1:] / densities[:, :1]) <= counts.sum()).all():
        # The likelihood is concave in the shares, and falls in each at zero.
        return np.zeros(len(charges))
    first = np.append(0.9, np.full(len(charges), 0.1 / len(charges)))
    shares, value = _likeliest_shares(densities, counts, first)
    # The box with the least evidence of its own is tried first.
    kept = (densities / (densities @ shares)[:, None]) * shares
    for box in 1 + np.argsort((counts @ kept**2)[1:] / charges):
        if shares[box]:
            others = np.where(np.arange(len(shares)) == box, 0, shares)
            fewer, lower = _likeliest_shares(densities, counts, others / others.sum())
            if value - lower < charges @ ((shares > 0) & (fewer == 0))[1:]:
                shares, value = fewer, lower
    return shares[1:]


def _likeliest_shares(densities: Array, counts: Array, start: Array) -> tuple[Array, float]:
    """The mixing proportions that are positive at `start`, fitted; and the log-likelihood.

    Each step is one of EM, and then Newton's under the bounds (Wang, 2007), which can reach zero.
    """
    used, n = np.flatnonzero(start), counts.sum()
    densities, shares, value = densities[:, used], start[used], -np.inf
    for _ in range(30):
        shares = shares * (counts @ (densities / (densities @ shares)[:, None])) / n
        # The model keeps a share, however poor it is.
        shares[0] = max(shares[0], 1e-12)
        fitted = densities @ shares
        before, value = value, float(counts @ np.log(fitted))
        if len(used) == 1 or value - before < 0.003:
            break
        ratios = densities / fitted[:, None]
        gram = (ratios.T * counts) @ ratios
        size = np.sqrt(np.diag(gram)) + 1e-300
        root = np.linalg.cholesky(gram / size / size[:, None] + 1e-9 * np.eye(len(used)))
        wanted = np.linalg.solve(root, (2 * counts @ ratios - n) / size)
        target = scipy.optimize.nnls(root.T, wanted)[0] / size
        target[0] = max(target[0], 1e-6, 1e-9 * target.sum())
        for length in (1, 0.5, 0.1):
            trial = shares + length * (target / target.sum() - shares)
            if counts @ np.log(densities @ trial) > value:
                shares = trial
                break
    found = np.zeros(len(start))
    found[used] = shares
    return found, value
