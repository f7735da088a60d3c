"""From a maximum to the estimate, on a quadrature so fine that a finer one changes nothing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.latent.quadrature import LADDERS
from pymc_dm.optimise.curvature import STEP, hessian, positive
from pymc_dm.optimise.descent import Run, Space, descend, escaped, newton_step, updated
from pymc_dm.solver.descent.loop import Reason

# In standard errors: how far more nodes may move the estimate, without noise and with it. Noise
# gives the integrand a shelf, on which Gauss-Hermite's error falls slowly.
_NEGLIGIBLE_SHIFT, _SMALL_SHIFT = 0.002, 0.05
# In standard errors: a shorter step to the minimum counts as none.
_SETTLED, _SETTLED_AT_KINKS = 0.02, 0.5
# A difference across kinks spans this many standard errors, to show more than single ones.
_ACROSS_KINKS = 2.0
_POLISHING_STEPS = 25
# In a subject's conditional sds.
_SHORT_MOVE = 0.3


class Estimate(NamedTuple):
    """A minimum, with its derivatives along the axes."""

    criterion: Criterion
    run: Run
    reason: Reason
    curvature: Array
    # (slot, axis): the slopes of the log-likelihood's terms.
    scores: Array
    # (axis, class, slot, effect): those of the effects' conditional centres.
    following: Array
    # In standard errors, how far the last refinement of the quadrature moved the estimate.
    quadrature_error: float


def refined(
    criterion: Criterion, run: Run, space: Space, gain: float, steps: int
) -> tuple[Criterion, Run, float]:
    """Descend with ever more nodes, until the next number of them would move nothing."""
    ladder = [each for each in LADDERS[criterion.family.n_effects] if each > criterion.n_nodes]
    is_plain = criterion.row_noise is None
    # The value and the gradient differ by the quadrature's error, so the last steps are left out.
    gain, shift = max(gain, 1e-3 if is_plain else 0.05) if run.at.normals else gain, 0.0
    run = descend(criterion, run, space, gain, steps)
    for count in ladder if run.at.value < np.inf and run.curvature is not None else ():
        finer, anchored = (
            replace(criterion, n_nodes=count),
            replace(criterion, anchor=run.at.normals),
        )
        here, there = anchored(run.at.x), replace(anchored, n_nodes=count)(run.at.x)
        if not there.value < np.inf:
            break
        assert run.curvature is not None
        shift = _distance((there.gradient - here.gradient) @ space.axes, run.curvature)
        enough = _NEGLIGIBLE_SHIFT if is_plain else _SMALL_SHIFT
        # GDIC needs the value as well.
        if shift < enough and abs(there.value - here.value) < enough * max(0.1, space.size / 1e3):
            break
        criterion = finer
        run = descend(criterion, run.at_point(there), space, gain, steps)
    return criterion, run, shift


def finish(criterion: Criterion, run: Run, space: Space, gain: float, steps: int) -> Estimate:
    """Take a run to its minimum, and measure the Hessian and the scores there."""
    has_kinks = criterion.family.conditional.has_kinks
    for is_last in (False, False, False, True):
        criterion, run, shift = refined(criterion, run, space, gain, steps)
        has_time = len(run.history) <= steps
        if has_time and run.curvature is not None and not has_kinks:
            run = _polished(criterion, run, space, gain)
        curvature, scores, following = _derivatives(criterion, run, space)
        left = _distance(run.at.gradient @ space.axes, positive(curvature))
        is_settled = left < max(_SETTLED_AT_KINKS if has_kinks else _SETTLED, 2 * gain**0.5)
        lower = escaped(criterion, run.at, space, curvature) if has_time else None
        if is_last or not has_time or (is_settled and lower is None):
            break
        history = run.history + (() if lower is None else (lower.value,))
        run = Run(lower or run.at, positive(curvature), history)
    reason = Reason.KINK if has_kinks else Reason.PRECISION
    if not is_settled:
        reason = Reason.STUCK if has_time else Reason.MAXITER
    return Estimate(criterion, run, reason, curvature, scores, following, shift)


def _distance(slope: Array, curvature: Array) -> float:
    """The length of Newton's step, in standard errors."""
    return float(np.sqrt(abs(slope @ newton_step(slope, curvature))))


def _polished(criterion: Criterion, run: Run, space: Space, gain: float) -> Run:
    """Newton's steps on the gradient alone, which still shows progress where the value cannot.

    With effects the two also differ by the quadrature's error.
    """
    smooth, curvature = replace(criterion, anchor=run.at.normals), run.curvature
    at = smooth(run.at.x) if run.at.normals else run.at
    assert curvature is not None
    slope = at.gradient @ space.axes
    for _ in range(_POLISHING_STEPS):
        if (left := _distance(slope, curvature)) ** 2 < max(2 * gain, 1e-7 * bool(at.normals)):
            break
        step = newton_step(slope, curvature)
        if _has_left(smooth, trial := smooth(at.x + space.axes @ step)):
            smooth = replace(criterion, anchor=criterion(trial.x, at, with_gradient=False).normals)
            trial = smooth(trial.x)
        if not trial.value < at.value + 1:
            break
        curvature = updated(curvature, step, (own := trial.gradient @ space.axes) - slope)
        if _distance(own, curvature) < 1.5 * left:
            at, slope = trial, own
    return Run(at, curvature, (*run.history[:-1], min(at.value, run.history[-1])))


def _has_left(criterion: Criterion, state: State) -> bool:
    """Whether the nodes had further to go from their anchor than one step can be trusted.

    Where the rows fix each subject's level closely, a hundredth of a standard error can do that.
    """
    for anchor, normals in zip(criterion.anchor or (), state.normals, strict=True):
        moves = np.abs(normals.centre - anchor.centre) / np.linalg.norm(anchor.root, axis=2)
        if np.median(moves.max(axis=1)) > _SHORT_MOVE:
            return True
    return False


def _derivatives(criterion: Criterion, run: Run, space: Space) -> tuple[Array, Array, Array]:
    at, family, p = run.at, criterion.family, space.axes.shape[1]
    scores = np.zeros((family.n_slots, p))
    following = np.zeros((p, len(at.normals), family.n_slots, family.n_effects))

    def watch(axis: int, ahead: State, behind: State, span: float) -> None:
        scores[:, axis] = (ahead.posterior.terms - behind.posterior.terms) / span
        for k, pair in enumerate(zip(ahead.normals, behind.normals, strict=True)):
            following[axis, k] = (pair[0].centre - pair[1].centre) / span

    diagonal = np.full(p, space.size) if run.curvature is None else run.curvature.diagonal()
    step, longest = (_ACROSS_KINKS, 1.0) if family.conditional.has_kinks else (STEP, 0.1)
    smooth = replace(criterion, anchor=at.normals)

    def nearby(x: Array, near: State) -> State:
        state = smooth(x)
        return state._replace(value=np.inf) if _has_left(smooth, state) else state

    function = criterion if family.conditional.has_kinks else nearby
    curvature = hessian(
        function, at, space.axes, diagonal, step=step, longest=longest, watcher=watch
    )
    return curvature, scores, following
