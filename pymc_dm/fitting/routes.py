"""Chooses between a fit of independent rows and a fit of units, by the model and by its data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pymc as pm

from pymc_dm.backends.lock import builds_graphs
from pymc_dm.data.units import has_incomplete_rows
from pymc_dm.errors import TiedRowsError, UnsupportedModelError, held_warnings
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.model.given import given_model
from pymc_dm.model.ties import effects_asked_for, shares_a_label


@builds_graphs
def compile_model(
    divergence: object,
    *,
    model: pm.Model | None,
    marginalize: object = False,
    as_units: bool = False,
    **settings: Any,
) -> CompiledModel | UnitModel:
    """Read and compile a model of either kind."""
    model = pm.modelcontext(given_model(model))
    marginalize = effects_asked_for(model, marginalize)
    if not (marginalize or as_units or shares_a_label(model)):
        with suppress(TiedRowsError):
            return CompiledModel(divergence, model=model, **settings)
    return UnitModel(divergence, model=model, marginalize=marginalize, **settings)


def for_incomplete_rows(compiled: CompiledModel, data: Any) -> UnitModel | None:
    """The same model as one of units, if the data have gaps that it can then sum out."""
    names = [each.name for each in compiled.mixtures if each.kind.dimension]
    given = list(data.values()) if isinstance(data, Mapping) else [data]
    if not (names and any(map(has_incomplete_rows, given))):
        return None
    if compiled.density not in ("auto", "rows") or compiled.algorithm != "auto":
        return None
    settings = {name: getattr(compiled, name) for name in ("density", "backend", "priors")}
    with suppress(UnsupportedModelError), held_warnings():
        return UnitModel(compiled.divergence, model=compiled.model, **settings)
    return None
