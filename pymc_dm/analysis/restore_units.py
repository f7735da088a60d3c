"""Joins a fit of units to its model again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.analysis.restore import MismatchError, check_estimates, joined, saved_point
from pymc_dm.arrays import Array
from pymc_dm.data.units import UnitData
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, held_warnings, listing
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.unit_model import UnitModel, Units
from pymc_dm.inference.delta import Evaluate
from pymc_dm.latent.contamination import for_estimate
from pymc_dm.latent.criterion import Criterion, RowNoise, State
from pymc_dm.latent.design import Design
from pymc_dm.latent.labels import Relabeller
from pymc_dm.latent.quadrature import Normals
from pymc_dm.latent.search import Search
from pymc_dm.latent.structures import Strays
from pymc_dm.results.container import Result, read_group


@dataclass(frozen=True)
class RestoredUnits:
    """A fit as it was when it ended. Use it only inside `compiled.in_use`."""

    # It has the fit's pm.Data.
    spec: ModelSpec
    # Their frequencies, weights and clusters are in `units.design`, by slot.
    data: UnitData
    units: Units
    # What the estimate minimises, and its state there.
    criterion: Criterion
    at: State

    @property
    def compiled(self) -> UnitModel:
        return self.spec.of_units.with_data(self.data.given)

    @property
    def quantities(self) -> Evaluate:
        return self.compiled.quantities(self.data)

    @cached_property
    def relabeller(self) -> Relabeller:
        """It has the axes on which the fit was made."""
        search = Search(
            self.units.criterion, self.units.base_point, is_robust=not self.compiled.is_likelihood
        )
        return search.relabeller


def restore_units(result: Result, model: pm.Model | None) -> RestoredUnits:
    """Bind the model to the result's data and noise, and check that it gives the same fit."""
    return joined(result, model, _restored)


def _restored(result: Result, spec: ModelSpec) -> RestoredUnits:
    fit, observed, latent = (read_group(result, e) for e in ("fit", "observed_data", "latent"))
    try:
        with held_warnings():
            compiled = spec.of_units
            names = [each.name for each in compiled.ties.outcomes]
            if odd := sorted(set(names) ^ set(map(str, observed.data_vars))):
                raise MismatchError(f"only one of the two observes {listing(map(repr, odd))}")
            data = compiled.read({**spec.given, **{name: observed[name].values for name in names}})
            compiled = compiled.with_data(data.given)
            with compiled.in_use():
                x = saved_point(result, compiled.naming(), compiled.parameters)
                units = compiled.prepare(data, x, drops_empty=True)
    except (InvalidDataError, UnsupportedModelError) as error:
        raise MismatchError(f"it cannot take that fit's data ({error})") from error
    if units.criterion.family.n_slots != latent["weight"].size:
        raise MismatchError("the two differ in their number of units")
    repeats, weights = (latent[e].values.ravel() for e in ("frequency", "sampling_weight"))
    clusters = latent["cluster"].values.ravel() if "cluster" in latent else None
    units = units.under(Design(repeats, weights, clusters))

    with compiled.in_use():
        values = compiled.quantities(data)(x[None])
        effects = compiled.conditional.of_effects[0] if compiled.ties.effects else []
        check_estimates(read_group(result, "estimate").drop_vars(effects, errors="ignore"), values)
        noise = _row_noise(read_group(result, "cells"), data, units.criterion)
        criterion = replace(units.criterion, n_nodes=int(latent.attrs["n_nodes"]), row_noise=noise)
        criterion = for_estimate(replace(criterion, strays=_strays(latent)), compiled.soften)
        held = replace(criterion, n_rounds=0)
        at = held(x, replace(held(x, with_gradient=False), normals=_normals(latent)))
    ours, saved = -float(weights @ at.posterior.terms) / weights.sum(), float(fit["divergence"])
    if not abs(ours - saved) <= 1e-7 * (1 + abs(saved)):
        raise MismatchError(
            f"its divergence at the estimate is {ours:.8g}, and the result's {saved:.8g}"
        )
    return RestoredUnits(spec, data, units, criterion, at)


def _row_noise(cells: xr.Dataset, data: UnitData, plain: Criterion) -> RowNoise | None:
    family = plain.family
    given = family.with_values(data.values).is_seen
    # The other cells are impossible under the model.
    is_fitted = np.concatenate([s[g] for s, g in zip(family.is_seen, given, strict=True)])
    log_excess, shares = (cells[name].values[is_fitted] for name in ("log_excess", "noise_share"))
    return RowNoise(log_excess, np.log1p(-shares), log_excess=log_excess) if shares.any() else None


def _strays(latent: xr.Dataset) -> Strays | None:
    if "log_noise" not in latent:
        return None
    enter, stay = (float(latent.attrs[name]) for name in ("noise_enter", "noise_stay"))
    return Strays(latent["log_noise"].values.ravel(), enter, stay)


def _normals(latent: xr.Dataset) -> list[Normals]:
    if "node_centre" not in latent:
        return []
    centres: Array = latent["node_centre"].values.swapaxes(0, 1)
    roots: Array = latent["node_root"].values.swapaxes(0, 1)
    return list(map(Normals, centres, roots, np.linalg.slogdet(roots)[1]))
