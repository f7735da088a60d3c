"""EM for normals on a line plus held noise, for many starts in the time of one."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array

_ROUNDS, _STEPS_A_ROUND = 8, 8
# In log-likelihood, for one step.
_SETTLED = 0.003
# After each round half of the climbs are dropped, down to this many of each kind.
_FEWEST_KEPT = 5
# A component on fewer values than these has collapsed, and may have.
_COLLAPSED, _DOUBTFUL = 1.3, 8.0
# Two climbs are one if no component's log-density differs by more than this, on average.
_SAME = 0.03


class Climbs(NamedTuple):
    """Where several starts have got to."""

    score: Array
    # (start, component, value): log(pi_k h_k), and the share of each value that is not ignored.
    log_joint: Array
    shares: Array
    # The effective number of values in each start's narrowest component.
    fewest_values: Array

    @property
    def is_doubtful(self) -> Array:
        return np.asarray(self.fewest_values < _DOUBTFUL)

    def only(self, places: Array | list[int]) -> "Climbs":
        return Climbs(*(each[places] for each in self))

    def beside(self, other: "Climbs") -> "Climbs":
        return Climbs(*map(np.concatenate, zip(self, other, strict=True)))


class WorkingModel(NamedTuple):
    """Standardised positions, with their counts and the noise's log-density at each."""

    position: Array
    counts: Array
    log_floor: Array

    def climbed(self, position: Array, weights: Array) -> Climbs:
        """The best distinct ends, from (start, component, value) weights on other positions."""
        at = self._expected(position, weights)
        for _ in range(_ROUNDS):
            for _ in range(_STEPS_A_ROUND):
                before, at = at.score, self._expected(self.position, at.shares * self.counts)
                if (is_settled := ~(at.score - before > _SETTLED)).all():
                    break
            at = at._replace(fewest_values=self._fewest_values(at.shares))
            at = at.only(kept := self.distinct(at, max(len(at.score) // 2, _FEWEST_KEPT)))
            if is_settled[kept].all():
                break
        return at

    def distinct(self, at: Climbs, most: int) -> list[int]:
        """The places of the best that differ, with up to `most` doubtful ones and `most` others."""
        top = at.log_joint.max(axis=1)
        log_f = top + np.log(np.exp((at.log_joint - top[:, None]).clip(-50)).sum(axis=1))
        members = at.shares * self.counts
        members /= members.sum(axis=2, keepdims=True) + 1e-300
        is_sound = (at.fewest_values > _COLLAPSED) & np.isfinite(at.score)
        found: list[int] = []
        for place in np.argsort(-at.score, kind="stable").tolist():
            n_alike = (at.is_doubtful[found] == at.is_doubtful[place]).sum()
            if is_sound[place] and n_alike < most:
                gaps = np.abs(log_f[found] - log_f[place]).clip(max=3) @ members[place].T
                found += [place] if (gaps.max(axis=1) > _SAME).all() else []
        return found

    def _expected(self, position: Array, weights: Array) -> Climbs:
        """The M-step on the given positions, and then the E-step on this model's."""
        sizes = weights.sum(axis=2) + 1e-100
        means = weights @ position / sizes
        squares = np.square(position - means[..., None])
        variances = np.einsum("skv,skv->sk", weights, squares) / sizes + 1e-24
        if position is not self.position:
            # A cluster of one coarse value stands for its neighbours too.
            squares = np.square(self.position - means[..., None])
            nearest = np.sort(squares, axis=2)[..., :4].mean(axis=2)
            variances = np.maximum(variances, nearest + 1e-24)
        log_joint = np.multiply(squares, (-0.5 / variances)[..., None], out=squares)
        heights = sizes / sizes.sum(axis=1, keepdims=True) / np.sqrt(2 * np.pi * variances)
        log_joint += np.log(heights)[..., None]
        top = np.maximum(log_joint.max(axis=1), self.log_floor)
        shifted = log_joint - top[:, None]
        # A share must be exactly 0 far out, where the squares have no bound.
        shares = np.exp(np.maximum(shifted, -100))
        shares *= shifted > -100
        total = shares.sum(axis=1) + np.exp(self.log_floor - top)
        shares /= total[:, None]
        return Climbs((top + np.log(total)) @ self.counts, log_joint, shares, sizes[:, 0])

    def _fewest_values(self, shares: Array) -> Array:
        members = shares * self.counts
        found = members.sum(axis=2) ** 2 / (np.square(members).sum(axis=2) + 1e-300)
        return np.asarray(found.min(axis=1))
