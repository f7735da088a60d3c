"""Adds new rows to the data of a fit of units, so that they share its latent values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dm.analysis.new_covariates import by_name, index_of
from pymc_dm.analysis.restore_units import RestoredUnits, restore_units
from pymc_dm.arrays import Array
from pymc_dm.data.given import as_data
from pymc_dm.data.labels import in_order
from pymc_dm.data.units import checked_outcome
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.latent.binding import bind
from pymc_dm.latent.criterion import Criterion, RowNoise, State
from pymc_dm.latent.family import Family
from pymc_dm.latent.quadrature import LADDERS, Normals
from pymc_dm.latent.structures import Chain
from pymc_dm.model.bambi import is_built_by_bambi
from pymc_dm.model.observations import current_value, data_source, settable_data, used_values
from pymc_dm.model.substitution import SHAPE_ERRORS
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import entry_names
from pymc_dm.results.read_units import outcome_names, unit_labels

# Noise with these log odds explains a value wholly, so that it says nothing of its subject.
_SILENCED = 1e3


class Extended(NamedTuple):
    """A fit on its own rows and the new ones. Use it only inside `compiled.in_use`."""

    compiled: UnitModel
    criterion: Criterion
    at: State
    # Which outcome, the axis on which it has rows, and where the rows in question start.
    place: int
    axis: int
    start: int
    index: pd.Index
    # Each new row's subject as the user numbered it, where the model has such labels.
    subjects: Array | None = None
    # The slots that have a new value which no state can produce.
    impossible: Array | None = None

    def rows(self, array: Array) -> Array:
        """Those rows of an array that is laid out as the outcome is."""
        return np.moveaxis(array, self.axis, 0)[self.start :]


def as_fitted(result: Result, fit: RestoredUnits, place: int) -> Extended:
    """The fit's own rows."""
    observed = read_group(result, "observed_data")[fit.compiled.ties.outcomes[place].name]
    axis, cells = _row_axis(fit), read_group(result, "cells")
    index = pd.Index(observed[observed.dims[axis]].values)
    first = np.unique(cells["position"], return_index=True)[1]
    if "label" in cells.coords and not axis and len(first) == len(index):
        index = pd.Index(cells["label"].values[first])
    criterion = _refined(fit.criterion)
    with fit.compiled.in_use():
        at = criterion(fit.at.x, fit.at, with_gradient=False)
    return Extended(fit.compiled, criterion, at, place, axis, 0, index)


def extended(fit: RestoredUnits, data: Any, place: int, *, takes_outcomes: bool) -> Extended:
    """`data` has rows like those of one outcome. A chain takes them as its next steps."""
    compiled, family, axis = fit.compiled, fit.criterion.family, _row_axis(fit)
    outcomes, model, n = compiled.ties.outcomes, compiled.model, family.values[place].shape[axis]
    if is_built_by_bambi(model):
        raise UnsupportedModelError(
            "A Bambi model holds its predictors and groups as constants. Use its own `predict` for "
            "new rows, with sample_new_groups=True for new subjects."
        )
    sources = [data_source(model, model.named_vars[each.variable.name]).name for each in outcomes]
    used = used_values(model, compiled.ties.latents)
    with compiled.in_use():
        held = {name: current_value(e) for name, e in settable_data(model).items() if e in used}
    needed = {name: e for name, e in held.items() if e.shape[:1] == (n,) and name not in sources}
    new = {name: as_data(e, model[name]) for name, e in by_name(model, data, needed).items()}
    known = {*needed, *sources, *(each.name for each in outcomes)}
    if isinstance(data, Mapping) and (odd := [key for key in data if key not in known]):
        raise InvalidDataError(
            f"data has the key {odd[0]!r}, and new rows can give only "
            f"{listing(map(repr, sorted(known - {None})))}."
        )
    seen = {
        i: checked_outcome(each, data[key], family.values[i].shape, allows_empty=True)
        for i, each in enumerate(outcomes)
        for key in {each.name, sources[i]}
        if key in data
    }
    lengths = {*map(len, new.values()), *(each.shape[axis] for each in seen.values())}
    m, *others = lengths or {len(data) if isinstance(data, pd.DataFrame) else 1}
    if others or not m:
        raise InvalidDataError("data must have at least one row, and as many of each variable.")
    if takes_outcomes and not (seen or new):
        raise InvalidDataError(
            f"values must hold some of {listing(map(repr, sorted(known - {None})))}."
        )

    shape, subjects, owners = family.label_shape, None, family.owners[place]
    if owners.shape[: len(shape)] == shape:
        shape = (*shape[:-1], shape[-1] + m)
    else:
        for name, old in needed.items():
            if old.dtype.kind in "iu" and old.ndim == 1 and np.equal(owners.T, old).all():
                subjects, new[name] = new[name], _numbered(new[name], family.n_slots)
                shape = (max(family.n_slots, int(new[name].max()) + 1),)
    values = []
    for i, old in enumerate(family.values):
        count = m if old.shape[axis] == n else 0
        gaps = np.full((*old.shape[:axis], count, *old.shape[axis + 1 :]), np.nan)
        if i in seen and seen[i].shape != gaps.shape:
            raise InvalidDataError(
                f"The new values of {outcomes[i].name!r} have shape {seen[i].shape}, and "
                f"{gaps.shape} would fit the model."
            )
        values.append(np.concatenate([old, seen.get(i, gaps) if takes_outcomes else gaps], axis))
    given = {name: np.concatenate([needed[name], each]) for name, each in new.items()}
    given |= {outcome.name: each for outcome, each in zip(outcomes, values, strict=True)}
    longer = compiled.with_data(compiled.read({**fit.data.given, **given}).given)
    with compiled.in_use():
        before = _probe(family, fit.at.x)
    with longer.in_use():
        try:
            wider, _, is_impossible = bind(compiled.conditional, values, fit.at.x, shape)
        except InvalidDataError as error:
            raise InvalidDataError(
                f"The model cannot take these rows. {error} A new subject also needs a model in "
                "which no covariate or parameter, the effects apart, has an entry for each subject."
            ) from error
        _check_unchanged(before, _probe(wider, fit.at.x), family)
        criterion = _carried(fit.criterion, wider, forgets=takes_outcomes)
        try:
            at = criterion(fit.at.x, with_gradient=False)
        except SHAPE_ERRORS as error:
            raise InvalidDataError(
                "The model cannot take these rows, since its label's probabilities use covariates "
                "that data cannot replace. Keep those in a pm.Data with an entry for each row."
            ) from error
        normals = [
            Normals(*(np.concatenate([a, b[len(a) :]]) for a, b in zip(*pair, strict=True)))
            for pair in zip(
                at.normals if takes_outcomes else fit.at.normals, at.normals, strict=True
            )
        ]
        at = criterion(fit.at.x, replace(at, normals=normals), with_gradient=False)
    if not at.value < np.inf:
        raise InvalidDataError(
            "The model's likelihood is invalid with these rows. Check their covariates, and that "
            "the fit converged."
        )
    impossible = np.concatenate([o[e] for o, e in zip(wider.owners, is_impossible, strict=False)])
    return Extended(longer, criterion, at, place, axis, n, index_of(data, m), subjects, impossible)


def unit_responsibilities(result: Result, values: Any, model: Any, group: object) -> xr.DataArray:
    """The classes' probabilities for each unit that was fitted, or for those of new values."""
    names, saved = outcome_names(result, group), read_group(result, "latent")["probability"]
    if values is None:
        has_labels = saved.ndim == 2 and "label" in read_group(result, "cells").coords
        labels = {"label": (saved.dims[0], unit_labels(result).to_numpy())} if has_labels else {}
        return saved.copy().rename("responsibility").assign_coords(labels)
    fit = restore_units(result, model)
    if isinstance(values, pd.DataFrame) and len(names) == 1 and names[0] not in values:
        entries = entry_names(result, names[0])
        if fit.data.values[0].ndim == 2 and values.shape[1] == len(entries):
            values = {names[0]: in_order(values, entries)}
    if not isinstance(values, Mapping | pd.DataFrame):
        if len(names) > 1:
            raise InvalidDataError(f"values must name each of {listing(map(repr, names))}.")
        values = {names[0]: values}
    new = extended(fit, values, place_of(fit, names[0]), takes_outcomes=True)
    family, shares = new.criterion.family, new.at.posterior.shares.T.copy()
    shares[new.impossible] = np.nan
    coords = {dim: saved[dim].values for dim in saved.dims}
    if family.conditional.ties.has_chain:
        shares = shares.reshape(*family.label_shape, -1)[..., new.start :, :]
        coords[saved.dims[-2]] = new.index.to_numpy()
    else:
        slots = new.rows(family.owners[new.place]).reshape(len(new.index), -1)[:, 0]
        first = np.sort(np.unique(slots, return_index=True)[1])
        is_by_line = family.n_slots == len(family.values[new.place])
        named = new.index.to_numpy() if is_by_line else slots
        shares = shares[slots[first]]
        coords[saved.dims[0]] = (named if new.subjects is None else new.subjects)[first]
    return xr.DataArray(shares, coords, saved.dims, name="responsibility")


def place_of(fit: RestoredUnits, name: str) -> int:
    return [each.name for each in fit.compiled.ties.outcomes].index(name)


def _row_axis(fit: RestoredUnits) -> int:
    """The rows of a chain are its steps."""
    family = fit.criterion.family
    shape = family.label_shape
    return len(shape) - 1 if all(e.shape[: len(shape)] == shape for e in family.values) else 0


def _numbered(subjects: Array, n_fitted: int) -> Array:
    """The same labels, with those of new subjects next after the fit's. Each -1 is a new one."""
    if subjects.min() < -1:
        raise InvalidDataError(f"A subject's label is {subjects.min()}. Use -1 for a new subject.")
    found = subjects.astype(np.int64)
    is_new = (found < 0) | (found >= n_fitted)
    keys = np.where(found < 0, -1 - np.arange(len(found)), found)
    found[is_new] = n_fitted + pd.factorize(keys[is_new])[0]
    return found


def _probe(family: Family, x: Array) -> list[list[Array]]:
    """For each class, all the terms at some value of the effects."""
    effects = np.full((family.n_slots, family.n_effects), 0.5)
    by_class = (family.terms(x, family.latents(k, effects)) for k in range(family.n_classes))
    return [[*terms, *of_label] for terms, of_label in by_class]


def _check_unchanged(before: list[list[Array]], after: list[list[Array]], family: Family) -> None:
    for pairs in zip(before, after, strict=True):
        for place, (old, new) in enumerate(zip(*pairs, strict=True)):
            is_same = np.isclose(old, new[tuple(map(slice, old.shape))], 1e-9, equal_nan=True)
            if not is_same[family.is_seen[place] if place < len(family.values) else ...].all():
                raise UnsupportedModelError(
                    "The model computes something from all the rows, such as x.mean(), so new rows "
                    "would change what its parameters mean. Compute that outside the model."
                )


def _refined(criterion: Criterion) -> Criterion:
    """A mean over a prior needs more nodes than the likelihood may have."""
    enough = LADDERS[criterion.family.n_effects][:3][-1]
    return replace(criterion, n_nodes=max(criterion.n_nodes, enough), log_prior=None)


def _carried(old: Criterion, family: Family, *, forgets: bool) -> Criterion:
    """The criterion on more rows, which have no noise.

    If it `forgets`, a subject's class rests on its new rows alone.
    """

    def padded(array: Array, shape: tuple[int, ...]) -> Array:
        return np.pad(array, [(0, b - a) for a, b in zip(array.shape, shape, strict=True)])

    pairs = zip(old.family.is_seen, family.is_seen, strict=True)
    is_old = np.concatenate([padded(before, now.shape)[now] for before, now in pairs])
    log_odds, noise, strays = np.full(family.n_rows, -np.inf), old.row_noise, None
    is_chain = isinstance(old.structure, Chain)
    if forgets and not is_chain:
        noise = RowNoise(np.where(is_old, _SILENCED, log_odds))
    elif noise is not None:
        log_odds[is_old] = noise.log_odds
        noise = RowNoise(log_odds, soften=noise.soften)
    if is_chain and old.strays is not None:
        # A step with no value may be in a wrong stretch too; one with a new value is taken as real.
        log_density = np.where(family.sizes > 0, -np.inf, 0.0).reshape(family.label_shape)
        before = old.strays.log_density.reshape(old.family.label_shape)
        log_density[..., : before.shape[-1]] = before
        strays = old.strays._replace(log_density=log_density.ravel())
    changes: dict[str, Any] = {"shape": family.label_shape, "weights": np.ones(family.n_slots)}
    structure: Any = old.structure
    structure = replace(structure, **changes)
    return _refined(Criterion(family, structure, old.n_nodes, noise, strays))
