"""Joins a result, which holds no graph, to its model again."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.analysis.saved_settings import density_named, divergences_named
from pymc_dm.arrays import Array
from pymc_dm.data.groups import Data, gather
from pymc_dm.data.rows import places_in
from pymc_dm.data.sample import check_sample
from pymc_dm.density.cells import Cells, as_points
from pymc_dm.density.lookup import positions
from pymc_dm.density.options import KDE, PilotKDE
from pymc_dm.divergences.base import Divergence
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.inference.delta import Evaluate
from pymc_dm.model.given import given_model
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.naming import Naming
from pymc_dm.model.observations import settable_data
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.scope import parameters_of
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.design import with_saved_design
from pymc_dm.results.read import (
    has_groups,
    has_units,
    is_by_rows,
    saved_members,
    saved_rows,
    saved_samples,
)
from pymc_dm.solver.part import Part
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.row_part import RowPart
from pymc_dm.solver.scaling import around

# In standard errors, between the estimate and the minimum on other points.
_NEGLIGIBLE_GAP = 0.05

Rebuilt = TypeVar("Rebuilt")


class MismatchError(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"This is not the model that the result was fitted with: {cause}. Pass that model."
        )


@dataclass(frozen=True)
class Restored:
    """A fit as it was when it ended. Use it only inside `compiled.in_use`."""

    spec: ModelSpec
    # With the kind of density estimate that the fit used, whatever other data would call for.
    data: Data
    problem: Problem
    objective: Objective
    at: Evaluation
    # The covariates of values that come with none.
    row: Array | None = None

    @property
    def compiled(self) -> CompiledModel:
        return self.spec.compiled

    @property
    def quantities(self) -> Evaluate:
        return self.compiled.quantities(self.data)

    @property
    def mixture(self) -> Mixture:
        return self.problem.mixture

    def of_group(self, index: int) -> "Restored":
        """The same, with the problem and the objective of one table alone."""
        objective = self.objective.parts[index]
        with self.compiled.in_use():
            at = objective.divergence(self.at.x)
        return replace(
            self, problem=Problem.of([self.problem.parts[index]]), objective=objective, at=at
        )

    def sharpened(self, covariance: Array) -> Objective:
        """The objective on points so fine that it has the fit's minimum, as well as its value."""
        problem = self.problem
        finer = problem.refinements(self.objective, lambda: self.at.x) if problem.is_local else ()
        for objective, at in chain([(self.objective, self.at)], finer):  # noqa: B007
            gradient = at.gradient * problem.n_observations
            if gradient @ np.nan_to_num(covariance) @ gradient < _NEGLIGIBLE_GAP**2:
                break
        return objective

    def at_values(
        self, values: Array, mass: Array | None = None, covariates: Array | None = None
    ) -> Any:
        """One table's objective on any values, at which a point mass shuts out densities."""
        (part,) = self.problem.parts
        if isinstance(part, RowPart):
            if covariates is None and self.row is not None:
                covariates = np.tile(self.row, (len(values), 1))
            return part.at_rows(values, covariates, self.at.x)
        subsample = part.density.subsample
        log_volume = np.zeros((len(values), subsample.log_volume.shape[1]))
        if log_volume.shape[1] > 1:
            row = positions(subsample.values, values)
            known = subsample.log_volume[row[row >= 0]]
            log_volume[row >= 0] = known - known.max(axis=1, keepdims=True)
        cells = Cells.at(as_points(values, discrete=self.mixture.kind.discrete))
        mass = cells.mass if mass is None else mass
        return part.objective.on(replace(cells, values=values, mass=mass, log_volume=log_volume))


def restore(result: Result, model: pm.Model | None) -> Restored:
    """Prepare the result's problem again, and check that this model gives the same fit."""
    if has_units(result):
        raise UnsupportedModelError(
            "This call is about one more independent, complete row, which has no meaning here: the "
            "rows of this fit share a latent value or have missing entries. Use dm.outliers for "
            "the weight of each value, or change some values and fit again with `data=`."
        )
    return joined(result, model, _restored)


def joined(
    result: Result, model: pm.Model | None, rebuild: Callable[[Result, ModelSpec], Rebuilt]
) -> Rebuilt:
    """What `rebuild` makes of a result, with the model and the settings that it was fitted with."""
    settings = read_group(result, "fit").attrs
    if (model := given_model(model)) is None:
        raise TypeError(
            "This needs the model that was fitted, which a result does not hold. Pass model=..., "
            "or make the call inside `with model:`."
        )
    # A mistake should not cost the user a compile.
    saved = set(map(str, read_group(result, "estimate").data_vars))
    if odd := sorted(
        (saved - set(model.named_vars)) | ({each.name for each in parameters_of(model)} - saved)
    ):
        raise MismatchError(f"only one of the two has {listing(map(repr, odd))}")
    *others, last = divergences_named(settings["divergence"])
    for divergence in others:
        try:
            return rebuild(result, _spec(result, model, divergence))
        except MismatchError:
            continue
    return rebuild(result, _spec(result, model, last))


def _spec(result: Result, model: pm.Model, divergence: Divergence) -> ModelSpec:
    fit = read_group(result, "fit")
    backend = "auto" if fit.attrs["backend"] == "c" else fit.attrs["backend"]
    effects = fit.attrs.get("marginalized", "").splitlines()
    # As the fit had it, so that its compiled model is found again.
    marginalize = bool(fit.attrs.get("effects_were_found")) or effects or False
    spec = ModelSpec(
        divergence,
        model,
        backend=backend,
        priors=bool(fit.attrs.get("priors")),
        marginalize=marginalize,
    )
    if "components_in_use" in fit.attrs:
        spec.in_use = int(fit.attrs["components_in_use"])
    spec.given = _saved_constants(result, model)
    return spec


def saved_point(result: Result, naming: Naming, parameters: Parameters) -> Array:
    """The estimate as a vector of these parameters."""
    fit = read_group(result, "fit")
    rows, ours = fit["rows"].values.tolist(), naming.coordinate_labels()
    if rows != ours:
        raise MismatchError(f"it has {listing(ours)}, and the result has {listing(rows)}")
    x = fit["mean_vector"].values.astype(float)
    return np.where(np.isnan(x), parameters.initial_vector(), x) if np.isnan(x).any() else x


def check_estimates(estimates: xr.Dataset, values: Mapping[str, Array]) -> None:
    """`values` are the model's quantities at that one point."""
    for name, estimate in estimates.items():
        value, known = values.get(str(name), np.zeros((1, 0)))[0], ~np.isnan(estimate.values)
        if value.shape != known.shape or not np.allclose(
            value[known], estimate.values[known], rtol=1e-6, atol=1e-12
        ):
            raise MismatchError(f"it gives {name!r} another value")


def _restored(result: Result, spec: ModelSpec) -> Restored:
    compiled = spec.compiled
    with compiled.in_use():
        x = saved_point(result, compiled.naming(), compiled.parameters)
        data = _saved_data(result, compiled, spec.given)
        check_estimates(read_group(result, "estimate"), compiled.quantities(data)(x[None]))
        problem = compiled.prepare(data.groups, x, is_near=True)
        if problem.is_by_rows:
            problem = _with_saved_noise(problem, data, result)
        objective, at = _at_divergence(
            problem, x, float(read_group(result, "optimizer_result")["fun"])
        )
    return Restored(spec, data, problem, objective, at)


def _saved_data(result: Result, compiled: CompiledModel, given: Mapping[str, Array]) -> Data:
    """The fitted data in their groups, each with the density estimate that it had."""
    saved, mixtures, fit = saved_samples(result), compiled.mixtures, read_group(result, "fit")
    is_grouped = len(mixtures) > 1 or mixtures[0].covariates is not None
    if len(saved) != len(mixtures) or not (is_by_rows(result) or has_groups(result) == is_grouped):
        raise MismatchError("the two differ in their groups or observed variables")
    covariates = [each.covariates for each in saved.values()]
    names, labels = [fit.attrs["density"]], [mixtures[0].name]
    if has_groups(result) and not is_by_rows(result):
        tables = read_group(result, "tables")
        names, labels = (tables[each].values.tolist() for each in ("density", "group"))
        rows = tables["covariates"].values
        covariates = [rows[:, ~np.isnan(rows[each.max()])][each] for each in saved_members(result)]
    samples = []
    for mixture, each, own in zip(mixtures, saved.values(), covariates, strict=True):
        width = 0 if own is None else own.shape[1]
        if width != sum(row.type.shape[0] for row in mixture.group_inputs):
            raise MismatchError(f"it has other covariates or group labels for {mixture.name!r}")
        checked = check_sample(mixture.name, each.values, each.frequencies, mixture.kind)
        samples.append(replace(checked, covariates=own if width else None, places=each.places))
    samples = with_saved_design(result, samples)

    if is_by_rows(result):
        return gather(mixtures, samples, "rows", given)
    data = gather(mixtures, samples, "empirical", given)
    data = data.binned(mixtures) if "binned" in fit.attrs else data
    clusters, layers = (
        fit[e].values if e in fit else np.zeros((0, 4)) for e in ("pilot_clusters", "noise_layers")
    )
    groups = []
    for place, (group, label, name) in enumerate(zip(data.groups, labels, names, strict=True)):
        option = density_named(name)
        if option == "empirical" and not mixtures[group.variable].kind.discrete:
            option = "auto"
        elif option == KDE() and fit.attrs.get("criterion") == "score":
            own_clusters = tuple(map(tuple, clusters[clusters[:, 0] == place, 1:].tolist()))
            noise = tuple(layers[layers[:, 0] == place, 1:].ravel().tolist())
            option = PilotKDE(own_clusters, noise, int(fit.attrs["format_version"]) >= 3)
        groups.append(group._replace(label=label, density=option))
    return data._replace(groups=groups)


def _saved_constants(result: Result, model: pm.Model) -> dict[str, Array]:
    """The fit's pm.Data: it may have had `data=`, and the model may have been changed since."""
    with suppress(ValueError):
        saved = read_group(result, "constant_data")
        return {
            name: saved[name].values.astype(each.dtype)
            for name, each in settable_data(model).items()
            if name in saved and saved[name].ndim == each.ndim
        }
    return {}


def _with_saved_noise(problem: Problem, data: Data, result: Result) -> Problem:
    parts: list[Part] = []
    for part, sample, (_, cells) in zip(
        problem.parts, data.samples, saved_rows(result).values(), strict=True
    ):
        assert isinstance(part, RowPart)
        # Format version 2 has no noise, and held each row's weight.
        name = "log_excess" if "log_excess" in cells else "weight"
        places, saved = (
            places_in(part.table, sample.values, sample.covariates),
            np.ones(len(part.table)),
        )
        saved[places[places >= 0]] = cells[name].values[places >= 0]
        with_saved = part.with_excess if name == "log_excess" else part.weighted
        parts.append(with_saved(saved) if part.is_piloted else part)
    return problem.with_parts(parts)


def _at_divergence(problem: Problem, x: Array, saved: float) -> tuple[Objective, Evaluation]:
    """The objective on the quadrature that the fit ended with, known by its value."""
    best = objective, at = problem.near(x)
    n, tolerance = problem.n_observations, 1e-7 * (1 + abs(saved))
    finer = problem.refinements(objective, lambda: x)
    while tolerance < abs((before := at.value) - saved) < np.inf and (found := next(finer, None)):
        objective, at = around(found[0], x)
        if abs(at.value - saved) < abs(best[1].value - saved):
            best = objective, at
        if problem.is_local:
            # The fit placed its points on the way to the estimate, so no value is quite its own.
            tolerance = max(min(3 * abs(at.value - before), 0.1 * abs(saved)), len(x) / n)
    if not abs(best[1].value - saved) <= tolerance:
        raise MismatchError(
            f"its divergence at the estimate is {best[1].value:.8g}, and the result's {saved:.8g}"
        )
    return best
