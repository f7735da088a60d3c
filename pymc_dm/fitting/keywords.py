"""Sorts the keywords of `fit`, for each call that passes them on."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pymc as pm

from pymc_dm.arguments import FitOptions
from pymc_dm.divergences.base import Divergence
from pymc_dm.divergences.resolve import as_divergence
from pymc_dm.fitting.model_spec import DEFAULT_SETTINGS, ModelSpec

# The keywords that have an entry for each row of the data.
BY_ROW = ("frequencies", "weights", "clusters")
_OPTIONS = tuple(inspect.signature(FitOptions).parameters)
_ALL = ("divergence", "model", *DEFAULT_SETTINGS, "data", *BY_ROW, *_OPTIONS)


class Keywords(NamedTuple):
    """A fit's keywords, checked early so that a mistake does not cost the user a compile."""

    divergence: Divergence
    settings: dict[str, Any]
    options: FitOptions

    @classmethod
    def of(cls, call: str, given: Mapping[str, Any], without: Collection[str] = ()) -> "Keywords":
        """`without` names the keywords of `fit` that this call does not take."""
        valid = [name for name in _ALL if name not in without]
        if unknown := [name for name in given if name not in valid]:
            raise TypeError(
                f"{call}() has no keyword {unknown[0]!r}. Of a fit's keywords it takes: "
                f"{', '.join(valid)}."
            )
        return cls(
            as_divergence(given.get("divergence", "ned")),
            {name: given[name] for name in DEFAULT_SETTINGS if name in given},
            FitOptions(**{name: given[name] for name in _OPTIONS if name in given}),
        )

    def spec(self, model: pm.Model) -> ModelSpec:
        return ModelSpec(self.divergence, model, **self.settings)
