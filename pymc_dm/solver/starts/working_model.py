"""EM for normal regressions plus held noise, for many starts in the time of one.

Plain numbers are a regression on a constant.
"""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.expectation import expected_members

_ROUNDS, _STEPS_A_ROUND = 8, 8
# In log-likelihood, for one step.
_SETTLED = 0.003
# After each round half of the climbs are dropped, down to this many of each kind.
_FEWEST_KEPT = 5
# A component on fewer values than the first has collapsed. With fewer than the second for each
# coefficient it may have, and its likelihood is a poor guide to its evidence.
_COLLAPSED, _DOUBTFUL = 1.3, 8.0
# A component with less variance than this passes exactly through its rows.
_EXACT = 1e-16
# Two climbs are one if no component's log-density differs by more than this, on average.
_SAME = 0.03
# A coefficient that a component's rows do not determine stays at zero.
_RIDGE = 1e-11


class Rows(NamedTuple):
    """Standardised outcomes and covariates."""

    position: Array
    # (coefficient, row)
    design: Array
    # (row, product): each covariate times each covariate and the position, and then a one.
    products: Array

    @classmethod
    def of(cls, position: Array, design: Array) -> "Rows":
        """`design` is (row, coefficient)."""
        products = design[:, :, None] * np.column_stack([design, position])[:, None]
        products = np.column_stack([products.reshape(len(design), -1), np.ones(len(design))])
        return cls(position, np.ascontiguousarray(design.T), products)

    def least_squares(self, weights: Array) -> tuple[Array, Array]:
        """The coefficients and the total weight, for each row of `weights`."""
        totals, p = weights @ self.products, len(self.design)
        moments = totals[:, :-1].reshape(-1, p, p + 1)
        gram = moments[..., :p]
        diagonal = np.einsum("sii->si", gram)
        diagonal += _RIDGE * diagonal + 1e-100
        return np.linalg.solve(gram, moments[..., p:])[..., 0], totals[:, -1] + 1e-100

    def squares(self, coefficients: Array) -> Array:
        """The squared residuals, for each row of `coefficients`."""
        residuals = np.dot(coefficients, self.design)
        residuals -= self.position
        return np.square(residuals, out=residuals)


class Climbs(NamedTuple):
    """Where several starts have got to."""

    score: Array
    # (start, component, row): log(pi_k h_k), and the observations that the component takes.
    log_joint: Array
    members: Array
    # (start, row)
    log_f: Array
    # Masks of the starts with a component that has collapsed, and that may have.
    has_collapsed: Array
    is_doubtful: Array

    def only(self, places: Array | list[int]) -> "Climbs":
        return Climbs(*(each[places] for each in self))

    def beside(self, other: "Climbs") -> "Climbs":
        return Climbs(*map(np.concatenate, zip(self, other, strict=True)))

    def distinct(self, most: int) -> list[int]:
        """The places of the best that differ, with up to `most` doubtful ones and `most` others."""
        is_sound = ~self.has_collapsed & np.isfinite(self.score)
        sizes, is_doubtful = self.members.sum(axis=2) + 1e-300, self.is_doubtful
        found: list[int] = []
        for place in np.argsort(-self.score, kind="stable").tolist():
            if is_sound[place] and (is_doubtful[found] == is_doubtful[place]).sum() < most:
                gaps = np.minimum(np.abs(self.log_f[found] - self.log_f[place]), 3)
                gaps = gaps @ self.members[place].T / sizes[place]
                found += [place] if (gaps.max(axis=1) > _SAME).all() else []
        return found


class WorkingModel(NamedTuple):
    """Some rows, with their counts and the noise's log-density at each."""

    rows: Rows
    counts: Array
    log_floor: Array
    # Where each run of rows with one outcome starts.
    runs: Array

    def climbed(self, rows: Rows, weights: Array) -> Climbs:
        """The best distinct ends, from (start, component, row) weights on any rows."""
        squares, sizes, variances = self._maximised(rows, weights)
        # A cluster of one coarse value stands for its neighbours too.
        near = min(len(rows.design) + 3, squares.shape[2])
        nearest = np.partition(squares, near - 1, axis=2)[..., :near].mean(axis=2)
        score, _, members = self._expected(squares, sizes, np.maximum(variances, nearest))
        for _ in range(_ROUNDS):
            for _ in range(_STEPS_A_ROUND):
                before, (squares, sizes, variances) = score, self._maximised(self.rows, members)
                score, log_joint, members = self._expected(squares, sizes, variances)
                if (is_settled := ~(score - before > _SETTLED)).all():
                    break
            fewest = self._fewest_values(members, variances)
            doubts = ~(fewest > _COLLAPSED), fewest < _DOUBTFUL * len(rows.design)
            at = Climbs(score, log_joint, members, _log_sum(log_joint), *doubts)
            at = at.only(kept := at.distinct(max(len(score) // 2, _FEWEST_KEPT)))
            score, members = at.score, at.members
            if is_settled[kept].all():
                break
        return at

    def _maximised(self, rows: Rows, weights: Array) -> tuple[Array, Array, Array]:
        """The M-step: the squared residuals at this model's rows, the sizes and the variances."""
        shape, weights = weights.shape[:2], weights.reshape(-1, weights.shape[2])
        coefficients, sizes = rows.least_squares(weights)
        squares = rows.squares(coefficients)
        variances = np.vecdot(weights, squares) / sizes + 1e-24
        squares = squares if rows is self.rows else self.rows.squares(coefficients)
        return squares.reshape(*shape, -1), sizes.reshape(shape), variances.reshape(shape)

    def _expected(self, squares: Array, sizes: Array, variances: Array) -> tuple[Array, ...]:
        """The E-step: the score, log(pi_k h_k) and the members. It works in place, for speed."""
        heights = sizes / sizes.sum(axis=1, keepdims=True) / np.sqrt(2 * np.pi * variances)
        log_joint = np.multiply(squares, (-0.5 / variances)[..., None], out=squares)
        log_joint += np.log(heights)[..., None]
        score, members = expected_members(log_joint, self.log_floor, self.counts)
        return score, log_joint, members

    def _fewest_values(self, members: Array, variances: Array) -> Array:
        """A component's slopes use up some rows, and rows with one outcome are one value."""
        found = _effective_number(members) - (len(self.rows.design) - 1)
        if len(self.runs) < len(self.counts):
            by_value = np.add.reduceat(members, self.runs, axis=2)
            found = np.minimum(found, _effective_number(by_value))
        return np.asarray(np.where(variances < _EXACT, found.clip(max=2), found).min(axis=1))


def _effective_number(members: Array) -> Array:
    return np.asarray(members.sum(axis=2) ** 2 / (np.vecdot(members, members) + 1e-300))


def _log_sum(log_joint: Array) -> Array:
    top = log_joint.max(axis=1)
    terms = np.exp((log_joint - top[:, None]).clip(-50), dtype=np.float32)
    return np.asarray(top + np.log(terms.sum(axis=1)))
