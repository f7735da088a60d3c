"""Partitions of vectors from a normal mixture, which can try many starts in the time of one."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.background import Background
from pymc_dm.density.boxes import Line
from pymc_dm.density.expectation import expected_members
from pymc_dm.density.support import Support
from pymc_dm.density.vector.ellipsoids import monomials

# The most starts, and about the most multiplications that one step of all of them may take.
_MOST_STARTS, _MOST_WORK = 32, 1.5e8
_BRIEF_STEPS, _LONG_STEPS, _FINISHED = 10, 40, 4
# How many partitions each kind of climb gives.
_KEPT = 2


class _Climb(NamedTuple):
    """Several starts at once."""

    # Minus infinity where a component has collapsed.
    score: Array
    # (start, component, row)
    shares: Array

    def best(self, count: int) -> "_Climb":
        """The highest, with no two of nearly one score."""
        order = np.argsort(-self.score, kind="stable")
        order = order[np.append(True, -np.diff(self.score[order]) > 0.5)]
        order = order[: max(min(count, np.isfinite(self.score[order]).sum()), 1)]
        return _Climb(self.score[order], self.shares[order])


def working_partitions(table: Table, k: int, step: Array, is_central: Array) -> list[Array]:
    """The best (row, component) shares by EM, under noise from none to dense."""
    centre, spread = table.centre_and_spread()
    rows = np.asfortranarray(((table.values - centre) / spread).clip(-1e6, 1e6))
    (n, d), counts = rows.shape, table.counts * (len(table) / table.n_observations)
    discrete = table.values.dtype.kind == "i"
    line = Line.of(table.values, table.counts, np.zeros(n, dtype=bool), Support(discrete))
    log_q = Background.of(table, line).log_q()
    log_q = log_q + np.log(spread).sum()
    # A count stands for a whole interval, and a measurement is at least as wide as its rounding.
    least = np.maximum((step / spread) ** 2 / (6 if discrete else 12), 1e-10)
    rng = np.random.default_rng(0)
    found: list[Array] = []
    is_full = not discrete and table.n_observations > 2 * k * (d + 1)
    sphered = _sphered(rows, is_central) if is_full else rows
    kinds = [
        (1e-12, is_full),
        (0.003, is_full),
        (0.3, is_full),
        *([(0.03, False)] if is_full else []),
    ]
    normals = {
        each: _Normals(rows, counts, least, is_full=each, discrete=discrete)
        for each in {is_full, False}
    }
    for c, full in kinds:
        n_starts = int(
            np.clip(
                _MOST_WORK / (4 * n * k * d * (d if full else 4)),
                4,
                _MOST_STARTS // (1 if k > 1 else 4),
            )
        )
        climb = normals[full].climbed
        views = [rows, rows, sphered, sphered] if full else [rows]
        brief = climb(_starts(views, k, n_starts, is_central, rng), log_q + np.log(c), _BRIEF_STEPS)
        ends = climb(
            brief.best(_FINISHED).shares, log_q + np.log(min(c, 0.03 if k > 1 else c)), _LONG_STEPS
        )
        for shares in ends.best(_KEPT if full == is_full else 1).shares:
            shares = shares[np.argsort(shares @ rows[:, 0] / (shares.sum(axis=1) + 1e-300))].T
            if all(counts @ np.abs(shares - each).sum(axis=1) > 0.03 * n for each in found):
                found.append(shares * (shares > 1e-3))
    return found


def _sphered(rows: Array, is_central: Array) -> Array:
    """Uncorrelated columns. If all grow with size, classes that differ in shape show in these."""
    amounts, directions = np.linalg.eigh(np.atleast_2d(np.cov(rows[is_central].T)))
    return np.asfortranarray(
        rows @ directions / np.sqrt(amounts.clip(1e-12 * amounts[-1] + 1e-300))
    )


def _starts(
    views: list[Array], k: int, count: int, is_central: Array, rng: np.random.Generator
) -> Array:
    """For each component, the neighbours of a random row that is far from those chosen before.

    The starts take turns to measure distance in each view of the rows.
    """
    n, d = views[0].shape
    size = min(max(2 * d + 2, n // (3 * k)), max(n // k, 1))
    shares = np.zeros((count, k, n))
    for index, start in enumerate(shares):
        rows = views[index % len(views)]
        chance = np.ones(n) if index % 2 else is_central + 1e-9
        for component in start:
            squared = ((rows - rows[rng.choice(n, p=chance / chance.sum())]) ** 2).sum(axis=1)
            near = np.argpartition(squared, size - 1)[:size]
            component[near] = 1
            chance[near] *= 1e-3
    return shares


class _Normals:
    """EM for normal components plus held noise.

    A normal's log-density is linear in the products of a row's entries, and those are also its
    sufficient statistics. So each step is one matrix product for all the starts.
    """

    def __init__(
        self, rows: Array, counts: Array, least: Array, *, is_full: bool, discrete: bool
    ) -> None:
        """`least` is each column's least variance. Unless `is_full`, entries are independent."""
        self._rows, self._counts, self._least = rows, counts, least
        self._is_full, self._discrete = is_full, discrete
        ones = np.ones(len(rows))
        self._products = monomials(rows) if is_full else np.column_stack([ones, rows, rows**2])
        # An empty component takes the moments of all the rows.
        self._of_empty = 1e-100 * self._products.sum(axis=0)

    def climbed(self, shares: Array, log_floor: Array, steps: int) -> _Climb:
        members, before = shares * self._counts, np.full(len(shares), -np.inf)
        for _ in range(steps):
            log_joint, spreads = self._maximised(members)
            score, members = expected_members(log_joint, log_floor, self._counts)
            if (np.abs(score - before) < 0.01).all():
                break
            before = score
        shares, (_, d) = members / self._counts, self._rows.shape
        is_sound = ((shares > 0.5).sum(axis=2) > (2 * d + 2 if self._is_full else 2)).all(axis=1)
        if not self._discrete:
            # A component is no thinner than the rounding, unless its whole column is.
            is_wide = spreads**2 > self._least
            is_sound &= (is_wide | (self._rows.var(axis=0) <= self._least)).all(axis=(1, 2))
        return _Climb(np.where(is_sound, score, -np.inf), shares)

    def _maximised(self, members: Array) -> tuple[Array, Array]:
        """(start, component, row) log(pi_k h_k), and each entry's spread given the earlier ones."""
        (n, d), shape = self._rows.shape, members.shape[:2]
        totals = (members.reshape(-1, n) @ self._products + self._of_empty).reshape(*shape, -1)
        sizes, means = totals[..., 0], totals / totals[..., :1]
        centres = means[..., 1 : d + 1]
        # The first term outweighs what a variance loses when the squared centre is subtracted.
        ridge = 1e-14 * d * centres**2 + self._least / (1 if self._discrete else 4)
        form, spreads = (_correlated if self._is_full else _independent)(means, centres, ridge)
        log_volumes = np.log(np.sqrt(2 * np.pi) * spreads).sum(axis=2)
        form[..., 0] += np.log(sizes / sizes.sum(axis=1, keepdims=True)) - log_volumes
        return (form.reshape(sizes.size, -1) @ self._products.T).reshape(*shape, n), spreads


def _correlated(means: Array, centres: Array, ridge: Array) -> tuple[Array, Array]:
    """From the means of the monomials, their coefficients in the exponent, and the spreads."""
    d = centres.shape[-1]
    (first, second), square = np.triu_indices(d + 1), np.zeros((*means.shape[:2], d + 1, d + 1))
    square[..., first, second] = square[..., second, first] = means
    scatter = square[..., 1:, 1:] - centres[..., None] * centres[..., None, :]
    ridge = ridge + 1e-9 * np.trace(scatter, axis1=2, axis2=3)[..., None]
    roots = np.linalg.cholesky(scatter + ridge[..., None] * np.eye(d))
    inverse = np.linalg.inv(roots)
    whitening = np.concatenate([-inverse @ centres[..., None], inverse], axis=-1)
    form = (whitening.mT @ whitening)[..., first, second] * np.where(first == second, -0.5, -1)
    return form, np.diagonal(roots, axis1=2, axis2=3)


def _independent(means: Array, centres: Array, ridge: Array) -> tuple[Array, Array]:
    """The same for one, the entries and their squares. Hundreds of items need no matrix."""
    variances = means[..., -centres.shape[-1] :] - centres**2 + ridge
    constant = -(centres**2 / variances).sum(axis=2, keepdims=True) / 2
    form = np.concatenate([constant, centres / variances, -0.5 / variances], axis=2)
    return form, np.sqrt(variances)
