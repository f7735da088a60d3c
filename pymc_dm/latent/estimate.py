"""From a maximum to the estimate, on a quadrature so fine that a finer one changes nothing."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.descent import escaped, lowered
from pymc_dm.latent.quadrature import LADDERS
from pymc_dm.optimise.curvature import hessian, made_positive
from pymc_dm.optimise.loop import Reason, Run
from pymc_dm.optimise.newton import Iterate

# In standard errors: how far more nodes may move the estimate, without noise and with it. Noise
# gives the integrand a shelf, on which Gauss-Hermite's error falls slowly.
_NEGLIGIBLE_SHIFT, _SMALL_SHIFT = 0.002, 0.05
# In standard errors: a shorter step to the minimum counts as none.
_SETTLED, _SETTLED_AT_KINKS = 0.02, 0.5
# Nor does one this short that no round can take, as on the ridge of a singular covariance.
_LEFT_OVER = 0.1
# A difference across kinks spans this many standard errors, to show more than single ones.
_ACROSS_KINKS = 1.6
_POLISHING_STEPS, _NO_GAIN = 25, 1e-5
# In a subject's conditional sds.
_SHORT_MOVE = 0.3


class Estimate(NamedTuple):
    """A minimum, with its derivatives for one unit along each axis."""

    criterion: Criterion
    run: Run[State]
    reason: Reason
    curvature: Array
    # (slot, axis): the slopes of the log-likelihood's terms.
    scores: Array
    # (axis, class, slot, effect): those of the effects' conditional centres.
    following: Array
    # In standard errors, how far the last refinement of the quadrature moved the estimate.
    quadrature_error: float


def refined(
    criterion: Criterion, run: Run[State], gain: float, steps: int
) -> tuple[Criterion, Run[State], float]:
    """Descend with ever more nodes, until the next number of them would move nothing."""
    ladder = [each for each in LADDERS[criterion.family.n_effects] if each > criterion.n_nodes]
    is_plain = criterion.row_noise is None
    # The value and the gradient differ by the quadrature's error, so the last steps are left out.
    gain, shift = max(gain, 1e-3 if is_plain else 0.05) if run.at.normals else gain, 0.0
    run = lowered(criterion, run, gain, steps)
    for count in ladder if run.at.value < np.inf else ():
        run = run._replace(iterate=run.iterate.with_curvature(criterion.following(run.at)))
        finer, anchored = (
            replace(criterion, n_nodes=count),
            replace(criterion, anchor=run.at.normals),
        )
        here, there = anchored(run.at.x), replace(anchored, n_nodes=count)(run.at.x)
        if not there.value < np.inf:
            break
        change = replace(here, gradient=there.gradient - here.gradient)
        shift = Iterate(change, run.iterate.curvature).distance_left
        enough = _NEGLIGIBLE_SHIFT if is_plain else _SMALL_SHIFT
        # GDIC needs the value as well.
        if shift < enough and abs(there.value - here.value) < enough * max(
            0.1, criterion.size / 1e3
        ):
            break
        criterion = finer
        run = lowered(criterion, run.restarted(there), gain, steps)
    return criterion, run, shift


def finish(criterion: Criterion, run: Run[State], gain: float, steps: int) -> Estimate:
    """Take a run to its minimum, and measure the Hessian and the scores there."""
    has_kinks = criterion.family.conditional.has_kinks
    for is_last in (False, False, False, True):
        criterion, run, shift = refined(criterion, run, gain, steps)
        has_time = len(run.history) <= steps
        if has_time and run.at.value < np.inf and not has_kinks:
            run = _polished(criterion, run, gain)
        curvature, scores, following = _derivatives(criterion, run.at)
        iterate = Iterate(run.at, made_positive(curvature))
        enough = max(_SETTLED_AT_KINKS if has_kinks else _SETTLED, 2 * gain**0.5)
        is_settled = iterate.distance_left < enough
        lower = escaped(criterion, run.at, curvature) if has_time else None
        if is_last or not has_time or (is_settled and lower is None):
            break
        history = run.history + (() if lower is None else (lower.value,))
        run = Run(Iterate(lower or run.at, iterate.curvature), history)
    reason = Reason.KINK if has_kinks else Reason.PRECISION
    if not (is_settled or (has_time and iterate.distance_left < _LEFT_OVER)):
        reason = Reason.STUCK if has_time else Reason.MAXITER
    unit = run.at.scales.unit
    by_unit = curvature * np.outer(unit, unit), scores * unit, following * unit[:, None, None, None]
    return Estimate(criterion, run, reason, *by_unit, shift)


def _polished(criterion: Criterion, run: Run[State], gain: float) -> Run[State]:
    """Newton's steps on the gradient alone, which still shows progress where the value cannot.

    With effects the two also differ by the quadrature's error.
    """
    smooth = replace(criterion, anchor=run.at.normals)
    anchored = at = smooth(run.at.x) if run.at.normals else run.at
    iterate = Iterate(at, run.iterate.curvature).with_curvature(criterion.following(at))
    for _ in range(_POLISHING_STEPS):
        at, left = iterate.at, iterate.distance_left
        move = iterate.newton_direction()
        # A long step that gains nothing leads to a boundary, where rounding error takes over.
        is_long = (np.abs(at.scales.step(move)) > 0.1 * at.scales.unit).any()
        if left**2 < max(2 * gain, _NO_GAIN * is_long):
            break
        if _has_left(anchored, trial := smooth(at.x + move)):
            smooth = replace(criterion, anchor=criterion(trial.x, at, with_gradient=False).normals)
            anchored = trial = smooth(trial.x)
        if not trial.value < at.value + 1:
            break
        moved = iterate.moved_to(trial).with_curvature(criterion.following(trial))
        iterate = moved if moved.distance_left < 1.5 * left else Iterate(at, moved.curvature)
    return Run(iterate, (*run.history[:-1], min(iterate.at.value, run.history[-1])))


def _has_left(at: State, moved: State) -> bool:
    """Whether any fitted subject's nodes had further to go than their one step can be trusted.

    Where its rows fix a subject's level closely, a hundredth of a standard error can do that.
    """
    is_fitted = at.posterior.shares * at.posterior.kept * at.weights > 0.01
    for before, after, mask in zip(at.normals, moved.normals, is_fitted, strict=False):
        moves = np.abs(after.centre - before.centre) / np.linalg.norm(before.root, axis=2)
        if (moves[mask] > _SHORT_MOVE).any():
            return True
    return False


def _derivatives(criterion: Criterion, at: State) -> tuple[Array, Array, Array]:
    """The Hessian, the scores and the moves of the effects' centres, along the axes."""
    family, p = criterion.family, len(at.x)
    scores = np.zeros((family.n_slots, p))
    following = np.zeros((p, len(at.normals), family.n_slots, family.n_effects))
    smooth = replace(criterion, anchor=at.normals)
    here = smooth(at.x) if at.normals else at

    def watch(axis: int, ahead: State, behind: State) -> None:
        span = ahead.x[axis] - behind.x[axis]
        scores[:, axis] = (ahead.posterior.terms - behind.posterior.terms) / span
        for k, pair in enumerate(zip(ahead.normals, behind.normals, strict=True)):
            following[axis, k] = (pair[0].centre - pair[1].centre) / span

    def nearby(x: Array) -> State:
        state = smooth(x)
        return replace(state, value=np.inf) if _has_left(here, state) else state

    if not family.conditional.has_kinks:
        return hessian(nearby, here, central=True, watcher=watch), scores, following
    # A move of one standard error changes a slot's log-likelihood by about one over root n.
    scales = at.scales._replace(kink_width=np.full(p, _ACROSS_KINKS / criterion.size**0.5))
    function = partial(replace(criterion, scales=scales), near=at)
    curvature = hessian(function, replace(at, scales=scales), central=True, watcher=watch)
    return curvature, scores, following
