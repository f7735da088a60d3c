"""From the maxima of a model of units to all that a result says of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.inference.ambiguity import fits_far_better
from pymc_dm.inference.checks import check_within_priors
from pymc_dm.inference.criterion import Structure
from pymc_dm.inference.delta import Evaluate, Reported, report
from pymc_dm.inference.effects import conditional_effects
from pymc_dm.inference.godambe import Godambe
from pymc_dm.inference.of_units import covariance_of_units, structure_of_units
from pymc_dm.latent.contamination import for_estimate
from pymc_dm.latent.criterion import Criterion
from pymc_dm.latent.descent import lowered
from pymc_dm.latent.design import Design
from pymc_dm.latent.estimate import Estimate, finish, refined
from pymc_dm.latent.maxima import Maximum
from pymc_dm.latent.search import Found
from pymc_dm.latent.starts import held
from pymc_dm.latent.structures import Softening
from pymc_dm.optimise.loop import Run
from pymc_dm.solver.evidence import component_penalty

# A rival's evidence is within this of the winner's, and its estimate this many errors away.
_CLOSE, _APART = 2.0, 3.0
# A fit that ignores whole units has to lead by this much over one that keeps them.
_DECISIVE = 5.0


class Rival(NamedTuple):
    values: dict[str, Array]
    maximum: Maximum


class UnitFit(NamedTuple):
    """Everything that a fit of units has found out."""

    found: Found
    estimate: Estimate
    # The estimate's own weights, with the score of the maximum that it came from.
    final: Maximum
    godambe: Godambe
    structure: Structure
    variables: dict[str, Reported]
    # The effects that were integrated out, and their Deterministics.
    effects: dict[str, Reported]
    rivals: list[Rival]
    # How many of the ignored slots look like one more class.
    n_in_class: int


def estimate_from(found: Found, soften: Softening, options: FitOptions) -> tuple[Estimate, float]:
    """The estimate that the best maximum leads to, with that maximum's score."""
    winner = found.maxima[0]
    criterion, run, score = winner.criterion, winner.run, winner.score
    if winner.has_noise and run.at.normals:
        _, run, _ = refined(criterion, run, 1e-2, options.maxiter)
        score += winner.at.value - run.at.value
    if (at := found.relabeller.labelled(criterion, run.at)) is not run.at:
        run = Run.starting(at)
    robust = for_estimate(criterion, soften)
    gain = max(options.tol**2 * criterion.size / 2, 1e-9)
    steps = min(options.maxiter, 30) if winner.collapsed.any() else options.maxiter
    estimate = finish(robust, run.restarted(robust(at.x, at)), gain, steps)
    return estimate, score if winner.has_noise else -estimate.run.at.value


def conclude_units(
    found: Found,
    soften: Softening,
    design: Design,
    quantities: Evaluate,
    options: FitOptions,
    rng: np.random.Generator,
) -> UnitFit:
    """Finish the best maximum, and measure its uncertainty."""
    estimate, score = estimate_from(found, soften, options)
    x, scales, relabeller = estimate.run.at.x, estimate.run.at.scales, found.relabeller
    if (log_prior := estimate.criterion.log_prior) is not None:
        score -= float(log_prior(x)[0])
    final = found.climber.assess(estimate.criterion, estimate.run)._replace(score=score)
    godambe = covariance_of_units(estimate, design.repeats.clip(1), design.clusters, quantities)
    structure = Structure(len(x), np.zeros(len(x), dtype=bool))
    if godambe.flat.size:
        structure = structure_of_units(relabeller.sample, relabeller.near)
        structure = structure._replace(unused=structure.unused & (log_prior is None))

    # The effects' draws go with the parameters', so both take the same normal numbers.
    seed = int(rng.integers(2**31))
    standard = np.random.default_rng(seed).standard_normal((options.draws, godambe.root.shape[1]))
    moves = standard @ godambe.root.T
    variables = report(
        quantities,
        x,
        godambe,
        structure.unused,
        options.draws,
        np.random.default_rng(seed),
        holds_flat=True,
    )
    check_within_priors(final.criterion.family.conditional.ties.parameters, x, variables)
    steps = np.linalg.solve(scales.unit_moves, moves.T).T
    effects = conditional_effects(estimate, x + moves, steps, rng)

    def values_at(maximum: Maximum) -> dict[str, Array]:
        at = relabeller.aligned(maximum.criterion, maximum.at, final.at.posterior.shares)
        return {name: each[0] for name, each in quantities(at.x[None]).items()}

    rivals = _rivals(found, final, variables, values_at)
    n_in_class = _class_among_ignored(found, final)
    return UnitFit(
        found, estimate, final, godambe, structure, variables, effects, rivals, n_in_class
    )


def ignored_slots(maximum: Maximum) -> Array:
    """A mask of the slots that are ignored as a whole."""
    family = maximum.criterion.family
    is_stray = maximum.at.posterior.kept < 0.5
    is_emptied = (family.sizes > 1) & (family.by_slot(1.0 * maximum.is_ignored) == family.sizes)
    return np.asarray((is_stray | is_emptied) & (family.sizes > 0))


def _rivals(
    found: Found,
    final: Maximum,
    ours: dict[str, Reported],
    values_at: Callable[[Maximum], dict[str, Array]],
) -> list[Rival]:
    """The maxima with a claim to be right that ignore other rows, and would change a conclusion."""
    (winner, *others), rivals = found.maxima, []
    penalty = component_penalty(found.climber.n_own, winner.counts.sum())
    for other in others:
        contested = min(
            each.counts @ (each.is_ignored != other.is_ignored) for each in (winner, final)
        )
        has_other_units = (ignored_slots(winner) != ignored_slots(other)).any()
        margin = _DECISIVE if has_other_units else _CLOSE
        has_claim = other.rank[:3] <= winner.rank[:3] and (
            winner.evidence - other.evidence < margin
            or (len(winner.collapsed) > 1 and fits_far_better(other, winner, penalty))
        )
        # Beside the likelihood's fit of one class, other ignored values only trim the tails.
        is_trimmed = not (has_other_units or winner.has_noise or len(winner.collapsed) > 1)
        if has_claim and contested >= 2 and not is_trimmed:
            values = values_at(other)
            gaps = (
                np.abs(values[name] - e.estimate) / e.standard_error for name, e in ours.items()
            )
            # A wrong unit inflates the error of a scale too, but not the likelihood's verdict.
            rise = (
                winner.criterion(other.at.x, other.at, with_gradient=False).value - winner.at.value
            )
            if any((each > _APART).any() for each in gaps) or (
                has_other_units and rise > _APART**2
            ):
                rivals.append(Rival(values, other))
    return rivals[:3]


def _class_among_ignored(found: Found, final: Maximum) -> int:
    """How many ignored slots one more class would take; 0 if it would not pay for itself."""
    climber, at = found.climber, final.at
    is_ignored, weights = ignored_slots(final), climber.criterion.structure.weights
    family = climber.criterion.family
    # A class can fit any few values closely, such as the two of a subject that had bad luck twice.
    if family.conditional.ties.label is None or family.sizes @ is_ignored <= 2 * climber.n_own:
        return 0
    plain: Criterion = replace(climber.criterion, log_prior=None)
    every = np.ones(family.n_rows)
    alone = held(plain, at, np.ones(at.log_lik.shape), every, 1.0 * is_ignored)
    fitted = lowered(alone, Run.starting(alone(at.x, at)), 0.1, 30).at
    as_noise = at.posterior.terms - np.log(weights @ is_ignored / weights.sum())
    gain = (weights * (fitted.log_lik.max(axis=0) - as_noise)) @ is_ignored
    penalty = climber.n_own * np.log(family.sizes @ is_ignored) / 2
    return round(float(weights @ is_ignored)) if gain > penalty else 0
