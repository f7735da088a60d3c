"""Chooses the number of classes of subjects, or of a chain's states."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_dm.arguments import FitOptions
from pymc_dm.arrays import Array
from pymc_dm.data.units import UnitData
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, held_warnings, warn
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.parallel import Executor, run_each
from pymc_dm.fitting.selection.pooling import estimates_at, selection_group
from pymc_dm.fitting.selection.splits import Split, dealt
from pymc_dm.fitting.unit_model import Units
from pymc_dm.fitting.unit_refit import Origin, with_outcomes
from pymc_dm.fitting.unit_result import unit_result
from pymc_dm.inference.criterion import penalty
from pymc_dm.inference.unit_checks import warn_about_units
from pymc_dm.inference.unit_fit import UnitFit, conclude_units
from pymc_dm.latent.design import Design
from pymc_dm.latent.maxima import Maximum
from pymc_dm.latent.structures import Chain
from pymc_dm.results.container import Result
from pymc_dm.solver.progress import Progress

# Where two orders in a row have not paid for themselves, the next gets only this many starts.
_FEW_STARTS = 2
# A chain with fewer series than this is dealt in about as many stretches.
_STRETCHES = 10


def select_units(
    specs: dict[int, ModelSpec],
    data: Any,
    frequencies: Any,
    options: FitOptions,
    weight: float | None,
    seeds: list[int],
    executor: Executor | None,
    *,
    is_voted: bool,
) -> tuple[Result, xr.Dataset]:
    """The result at the chosen order, and its `selection`. Each seed after the first is a split."""
    rng, rough, first = np.random.default_rng(seeds[0]), copy(options), min(specs)
    rough.draws, rough.progressbar, rough.random_seed = 0, False, rng
    origins: list[Origin] = []
    fits: list[tuple[UnitFit, Units]] = []
    gdic, held = list[float](), []
    with Progress(options.progressbar) as progress:
        progress.stage("Fitting the orders", len(specs))
        for spec, read in zip(specs.values(), _read(specs, data, frequencies), strict=True):
            if gdic and len(gdic) - np.argmin(gdic) > 2:
                rough.starts = _FEW_STARTS
            compiled = spec.of_units.with_data(read.given)
            with compiled.in_use(), held_warnings() as held:
                fit, units = compiled.estimate(read, rough, drops_empty=data is not None)
            fits.append((fit, units))
            _check_order(first + len(gdic), fits)
            at = fit.final.at
            origins.append(Origin(spec, read, units.design, at.scales, at.x, at.normals))
            n = units.design.weights.sum()
            gdic.append(_gdic(fit.final, fit.final.score, fit.structure.n_parameters, n, weight))
            progress.advance(gdic[-1])
        divergences = np.array([_divergence(fit.final, n) for fit, _ in fits])
        whole = Split(divergences, np.array(gdic), origins[np.argmin(gdic)].x)
        sizes = [fit.structure.n_parameters for fit, _ in fits]
        found = [] if seeds[1:] else [whole]
        if seeds[1:] and n < 2:
            raise InvalidDataError("One unit cannot be split. Pass more, or splits=0.")
        progress.stage("Splitting", len(seeds) - 1)
        with run_each(_Splitter(origins, sizes, weight), seeds[1:], executor) as outcomes:
            for split in outcomes:
                found.append(split)
                progress.advance(split.divergence[split.choice])

    choices = [each.choice for each in found]
    chosen = int(np.bincount(choices).argmax()) if is_voted else whole.choice
    shares, estimates = [], []
    for split in found:
        origin, (fit, units) = origins[split.choice], fits[split.choice]
        with origin.compiled.in_use():
            shares.append(_class_weights(fit.final, split.x))
            quantities = origin.compiled.quantities(origin.data)
            estimates.append(estimates_at(quantities, split.x, fit.structure.unused))
    naming = origins[max(choices)].compiled.naming()
    group = selection_group(found, whole, shares, estimates, sizes, naming, first, chosen)

    for each in held:
        warn(str(each), type(each))
    (fit, units), compiled, read = fits[chosen], origins[chosen].compiled, origins[chosen].data
    with compiled.in_use():
        quantities = compiled.quantities(read)
        fit = conclude_units(fit.found, compiled.soften, units.design, quantities, options, rng)
        warn_about_units(fit, compiled.naming())
        return unit_result(compiled, fit, units, read, options), group


def _read(specs: dict[int, ModelSpec], data: Any, frequencies: Any) -> list[UnitData]:
    found = []
    for k, spec in specs.items():
        try:
            compiled = spec.of_units
        except UnsupportedModelError as error:
            raise UnsupportedModelError(
                f"The rows of build({k}, data) share no latent value, and those of another order "
                "do. Write every order alike, with a label of k classes; or raise min_components."
            ) from error
        found.append(compiled.read(data, frequencies))
        ours, theirs = found[0].values, found[-1].values
        if len(ours) != len(theirs) or not all(
            np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True)
        ):
            raise UnsupportedModelError(
                f"build({k}, data) observes other values than build({min(specs)}, data), so their "
                "GDICs cannot be compared. Give every order the same."
            )
    return found


def _check_order(k: int, fits: list[tuple[UnitFit, Units]]) -> None:
    first, last = (fits[each][1].criterion.family for each in (0, -1))
    if len(fits) > 1 and len(fits[-1][1].base_point) <= len(fits[-2][1].base_point):
        raise UnsupportedModelError(
            f"build({k}, data) has no more parameters than build({k - 1}, data). It must return "
            "a model with k classes."
        )
    if (first.label_shape, first.n_rows) != (last.label_shape, last.n_rows):
        raise UnsupportedModelError(
            f"build({k}, data) has other units than the lower orders, or can produce other values, "
            "so their GDICs cannot be compared. Write every order alike."
        )


def _gdic(maximum: Maximum, score: float, size: int, n: float, weight: float | None) -> float:
    # A collapse raises the score at will, which means nothing.
    is_collapsed = len(maximum.collapsed) > 1 and maximum.collapsed.any()
    return np.inf if is_collapsed else -score / n + penalty(size, round(n), weight)


def _divergence(maximum: Maximum, n: float) -> float:
    return -float(maximum.criterion.structure.weights @ maximum.at.posterior.terms) / n


def _class_weights(final: Maximum, x: Array) -> Array:
    """The label's probabilities where all units share them, or else each class's share."""
    at, weights = (
        final.criterion(x, final.at, with_gradient=False),
        final.criterion.structure.weights,
    )
    if len(at.of_label) == 1 and at.of_label[0].size == len(at.log_lik):
        return np.asarray(np.exp(at.of_label[0]).ravel())
    return np.average(at.posterior.shares, axis=1, weights=weights * at.posterior.kept)


@dataclass(frozen=True)
class _Splitter:
    """Maps a seed to its split. It gives the same answer in any process."""

    # These two are by order.
    origins: list[Origin]
    n_parameters: list[int]
    weight: float | None

    def __call__(self, seed: int) -> Split:
        divergence, gdic, by_order = [], [], []
        for origin, size in zip(self.origins, self.n_parameters, strict=True):
            with origin.compiled.in_use():
                units = origin.units()
                # By one seed, so that all the orders get the same units.
                first, second = _halves(units, np.random.default_rng(seed))
                maximum, n = origin.climbed(_part(units, first)), float(first.sum())
                log_prior = maximum.criterion.log_prior
                score = maximum.score - (float(log_prior(maximum.at.x)[0]) if log_prior else 0)
            by_order.append(units)
            divergence.append(_divergence(maximum, n))
            gdic.append(_gdic(maximum, score, size, n, self.weight))
        origin, units = self.origins[np.argmin(gdic)], by_order[np.argmin(gdic)]
        with origin.compiled.in_use():
            at, *_ = origin.refit(_part(units, second), origin.relabeller(units))
        return Split(np.array(divergence), np.array(gdic), at.x)


def _halves(units: Units, rng: np.random.Generator) -> tuple[Array, Array]:
    """How many times each slot counts in either half."""
    if not isinstance(chain := units.criterion.structure, Chain):
        return dealt(units.design.repeats.astype(np.int64), rng)
    # Each piece is a whole series, or a run of the steps at which something was seen.
    n_series, is_seen = int(np.prod(chain.shape[:-1])), units.criterion.family.sizes > 0
    count = n_series if n_series >= _STRETCHES else min(_STRETCHES, int(is_seen.sum()))
    before = np.arange(len(is_seen)) if n_series >= _STRETCHES else (is_seen.cumsum() - 1).clip(0)
    piece = before * count // (before[-1] + 1)
    first, second = dealt(np.ones(count, dtype=np.int64), rng)
    return first[piece], second[piece]


def _part(units: Units, counts: Array) -> Units:
    if not isinstance(units.criterion.structure, Chain):
        return units.under(Design(1.0 * counts, 1.0 * counts))
    # The chain runs on through the other half, where nothing is seen.
    family = units.criterion.family
    values = [each.copy() for each in family.values]
    for each, owners in zip(values, family.owners, strict=True):
        each[counts[owners] == 0] = np.nan
    return with_outcomes(units, values)
