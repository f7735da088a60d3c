"""Climbs the likelihood of the units plus noise, and takes the evidence of where it ends."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.latent.contamination import Contamination
from pymc_dm.latent.criterion import ByRow, Criterion, State
from pymc_dm.latent.descent import escaped, lowered
from pymc_dm.objective.scales import Scales
from pymc_dm.optimise.curvature import along_axes, hessian, made_positive
from pymc_dm.optimise.loop import Run
from pymc_dm.optimise.newton import minimise
from pymc_dm.solver.evidence import overfitting

# The most rounds of fitting the noise and then the model, the steps in each, and the gain in
# log-likelihood that ends them.
_ROUNDS, _STEPS, _GAIN = 10, 60, 0.02
# A continuous class on fewer distinct values than this has collapsed.
_FEWEST_VALUES = 2.5
# Along an axis with less than this, the rows that are kept say nothing.
_NO_CURVATURE = 0.05


class Maximum(NamedTuple):
    """A maximum, with the noise that suits it."""

    criterion: Criterion
    run: Run[State]
    # The log-likelihood less BIC's charge for the noise, and the same less `overfitting`.
    score: float
    evidence: float
    # A mask of the classes that have narrowed onto next to no values.
    collapsed: Array
    by_row: ByRow
    # Each observation's weight, and how many observations it stands for.
    weights: Array
    counts: Array

    @property
    def at(self) -> State:
        return self.run.at

    @property
    def has_noise(self) -> bool:
        return self.criterion.row_noise is not None or self.criterion.strays is not None

    @property
    def log_density(self) -> Array:
        """Of each observation, given all the others."""
        return self.by_row.log_f

    @property
    def overfitting(self) -> float:
        return self.score - self.evidence

    @property
    def is_ignored(self) -> Array:
        return self.weights < IGNORED_BELOW

    @property
    def ignored_share(self) -> float:
        return float(self.counts @ self.is_ignored / self.counts.sum())

    @property
    def rank(self) -> tuple[bool, int, bool, float]:
        """Lower is better. A fit is unsound if it has collapsed, or ignores half of the rows."""
        is_invalid = not self.evidence > -np.inf
        return is_invalid, int(self.collapsed.sum()), self.ignored_share >= 0.5, -self.evidence


@dataclass(frozen=True)
class Climber:
    """Climbs on one set of units."""

    # The plain likelihood.
    criterion: Criterion
    contamination: Contamination
    is_robust: bool

    def rescaled(self, scales: Scales) -> "Climber":
        return replace(self, criterion=replace(self.criterion, scales=scales))

    def climb(self, criterion: Criterion, run: Run[State], *, has_noise: bool = True) -> Maximum:
        """Fit the noise to the model and the model to the noise in turn, from a run on this one."""
        criterion = replace(criterion, structure=self.criterion.structure)
        if not has_noise:
            criterion = self.criterion
        run, score = run.restarted(criterion(run.at.x, run.at)), -np.inf
        for _ in range(_ROUNDS if run.at.value < np.inf else 0):
            if has_noise:
                criterion, at = self.contamination.refitted(criterion, run.at)
                run = run.restarted(at)
            run = lowered(criterion, run, _GAIN / 10, _STEPS)
            before, score = score, _score(criterion, run.at)
            is_plain = criterion.row_noise is None and criterion.strays is None
            if not run.at.value < np.inf or self.collapsed(criterion.by_row(run.at), run.at).any():
                break
            if abs(score - before) < _GAIN or (is_plain and not (has_noise and before == -np.inf)):
                curvature = hessian(criterion.following(run.at), run.at)
                lower = escaped(criterion, run.at, curvature)
                run = Run.starting(lower or run.at, made_positive(curvature))
                if lower is None:
                    break
        return self.assess(criterion, run)

    def with_lone_rows(self, best: Maximum) -> list[Maximum]:
        """The maximum in which ignored rows are fitted, if they alone determine some parameters."""
        if not best.is_ignored.any():
            return []
        at, scales = best.at, best.at.scales
        curvature = best.run.iterate.known_curvature(best.criterion.following(at))
        is_lone = scales.is_linear & (np.diag(curvature) * scales.unit**2 < _NO_CURVATURE)
        if not is_lone.any():
            return []
        # While they were ignored, those parameters may have gone anywhere.
        back = scales.step(self.contamination.base_point - at.x) * is_lone
        start = self.criterion(at.after(back), at)
        function = self.criterion.following(start)
        turned, here = along_axes(function, start)
        position = minimise(turned, here.x, free=is_lone, tol=_GAIN**0.5, maxiter=_STEPS)
        return [self.climb(best.criterion, Run.starting(function(start.after(position - here.x))))]

    def assess(self, criterion: Criterion, run: Run[State]) -> Maximum:
        family, at = criterion.family, run.at
        by_row, slot = criterion.by_row(at), family.slot[: family.n_rows]
        weights = by_row.members.sum(axis=0) * at.posterior.kept[slot]
        score = _score(criterion, at)
        evidence = score - self._overfitting(by_row, at) if self.is_robust else score
        evidence = evidence if np.isfinite(evidence) else -np.inf
        collapsed, counts = self.collapsed(by_row, at), criterion.structure.weights[slot]
        return Maximum(
            criterion, run, score, evidence, collapsed, by_row, weights.clip(0, 1), counts
        )

    def collapsed(self, by_row: ByRow, at: State) -> Array:
        """A continuous class can shrink onto a few values, for a likelihood without bound."""
        found = np.zeros(len(by_row.members), dtype=bool)
        members, own = self._members(by_row, at), self.n_own / len(self.contamination.outcomes)
        for each in self.contamination.outcomes:
            if each.outcome.is_discrete or each.is_atom.all():
                continue
            dense = members[:, each.place] * ~each.is_atom
            by_value = np.array([np.bincount(each.distinct, row) for row in dense])
            totals = by_value.sum(axis=1)
            n_values = totals**2 / ((by_value**2).sum(axis=1) + 1e-300)
            is_few = n_values < max(_FEWEST_VALUES, min(own, 10) + 0.5)
            # With a spread that the classes share, one value is no denser than the others.
            heights = (dense * by_row.log_h[:, each.place]).sum(axis=1) / (totals + 1e-300)
            usual = np.median(by_row.log_f[each.place])
            found |= is_few & (totals > 0.5) & (heights > usual + 1.5)
        return found

    @property
    def n_own(self) -> float:
        """About how many parameters each class has to itself."""
        return self.criterion.family.conditional.n_family / self.criterion.family.n_classes

    def _members(self, by_row: ByRow, at: State) -> Array:
        family = self.criterion.family
        by_slot = at.posterior.kept * self.criterion.structure.weights
        return np.asarray(by_row.members * by_slot[family.slot[: family.n_rows]])

    def _overfitting(self, by_row: ByRow, at: State) -> float:
        members = self._members(by_row, at)
        is_dense, widths = np.zeros(members.shape[1], dtype=bool), np.ones(members.shape[1])
        for each in self.contamination.outcomes:
            is_dense[each.place] = ~each.is_atom & (not each.outcome.is_discrete)
            widths[each.place] = each.line.position.shape[1]
        entries, totals = members @ (is_dense * widths), (members * by_row.log_h) @ is_dense
        # A value that is all but certain says nothing, as when every rare event is ignored.
        chance = np.exp(by_row.log_h.clip(max=0) / widths) * ~is_dense
        sizes, p = (members * (1 - chance)) @ widths, min(self.n_own, float(widths.sum()) / 2)
        return overfitting((totals / entries)[entries > 0.5], sizes, p)


def _score(criterion: Criterion, at: State) -> float:
    noises = (criterion.row_noise, criterion.strays)
    return -at.value - sum(each.charge for each in noises if each is not None)


def distinct(found: list[Maximum]) -> list[Maximum]:
    """Those that are valid, the best first, less those that end where a better one does."""
    kept: list[Maximum] = []
    for each in sorted(found, key=lambda each: each.rank):
        others = (other.at for other in kept if other.has_noise == each.has_noise)
        if not each.rank[0] and not any(is_same(each.at, other) for other in others):
            kept.append(each)
    return kept


def is_same(first: State, second: State) -> bool:
    """Whether two states give the slots about the same likelihoods, whatever their labels."""
    gaps = np.abs(first.posterior.terms - second.posterior.terms).clip(max=3)
    return bool(gaps.mean() < 0.03 and abs(first.value - second.value) < 1)
