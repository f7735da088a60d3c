"""Compiles on demand, so that a series of calls on equal models reads and compiles one of them."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import pymc as pm
import pytensor

from pymc_dm.arrays import Array
from pymc_dm.backends.cache import cached
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.divergences.base import Divergence
from pymc_dm.errors import UnsupportedModelError, held_warnings, warn
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.routes import compile_model
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.model.fingerprint import fingerprint

DEFAULT_SETTINGS: dict[str, Any] = {
    "density": "auto",
    "algorithm": "auto",
    "backend": "auto",
    "priors": False,
    "marginalize": False,
}


class _Built(NamedTuple):
    compiled: CompiledModel | UnitModel
    warnings: list[Warning]


class ModelSpec:
    """What a `CompiledModel` is made from. Unlike one, it can be sent to another process.

    Keep it for one public call at most: `compiled` may have read another model, which is known to
    be equal to this one only for now.
    """

    def __init__(self, divergence: Divergence, model: pm.Model, **settings: Any) -> None:
        self._divergence, self._model, self._settings = (
            divergence,
            model,
            DEFAULT_SETTINGS | settings,
        )
        self._compiled: CompiledModel | UnitModel | None = None
        # How many components a fit to be restored had in use, if not all.
        self.in_use: int | None = None
        # The pm.Data that it had, where they are not the model's own.
        self.given: Mapping[str, Array] = {}

    @classmethod
    def of(cls, compiled: CompiledModel | UnitModel, **settings: Any) -> "ModelSpec":
        """What another process needs to evaluate a compiled model's rows."""
        spec = cls(
            compiled.divergence,
            compiled.model,
            density="rows",
            backend=compiled.backend,
            **settings,
        )
        spec._compiled = compiled
        return spec

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": None}

    @property
    def compiled(self) -> CompiledModel:
        """The model, for a call that takes independent rows only."""
        if isinstance(compiled := self.of_either_kind, UnitModel):
            raise UnsupportedModelError(
                "This call is for independent, complete rows, and those of this model share a "
                "latent value or have missing entries. Use dm.fit or dm.bootstrap."
            )
        return compiled

    @property
    def of_units(self) -> UnitModel:
        """The model as one of units, which its own complete rows may not call for."""
        if not isinstance(self.of_either_kind, UnitModel):
            self._compiled, self._settings = None, self._settings | {"as_units": True}
        compiled = self.of_either_kind
        assert isinstance(compiled, UnitModel)
        return compiled

    @property
    @builds_graphs
    def of_either_kind(self) -> CompiledModel | UnitModel:
        if self._compiled is None:
            key = self._key(self._model, self._divergence)

            def is_unchanged(kept: _Built) -> bool:
                # Its model may have grown, or share an array that the user has since changed.
                return self._key(kept.compiled.model, kept.compiled.divergence) == key

            built = self._build() if key is None else cached(key, self._build, is_unchanged)
            for each in built.warnings:
                warn(str(each), type(each))
            self._compiled = built.compiled.on(self._model).with_data(self.given)
            if self.in_use is not None and isinstance(self._compiled, CompiledModel):
                self._compiled = self._compiled.with_first(self.in_use)
        return self._compiled

    def _build(self) -> _Built:
        with held_warnings() as held:
            return _Built(
                compile_model(self._divergence, model=self._model, **self._settings), held
            )

    def _key(self, model: pm.Model, divergence: Divergence) -> Hashable | None:
        config = pytensor.config
        return fingerprint(model, divergence, self._settings, config.cxx, config.floatX)
