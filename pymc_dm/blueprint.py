"""Engines on demand, so that a series of calls on one model compiles it once."""

import threading
from collections import OrderedDict
from typing import Any

import pymc as pm

from pymc_dm.divergences.base import Divergence
from pymc_dm.engine import Engine

_MOST_KEPT = 8
_KEPT: OrderedDict[tuple[Any, ...], Engine] = OrderedDict()
_KEEPING = threading.RLock()


class Blueprint:
    """What an `Engine` is made from. Unlike an engine, it can be sent to another process."""

    def __init__(self, divergence: Divergence, model: pm.Model, **settings: Any) -> None:
        self._divergence, self._model, self._settings = divergence, model, settings
        self._engine: Engine | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_engine": None}

    @property
    def engine(self) -> Engine:
        with _KEEPING:
            if self._engine is None:
                key = self._key()
                kept = _KEPT.pop(key, None)
                self._engine = _KEPT[key] = kept or Engine(
                    self._divergence, model=self._model, **self._settings
                )
                if len(_KEPT) > _MOST_KEPT:
                    _KEPT.popitem(last=False)
            return self._engine

    def _key(self) -> tuple[Any, ...]:
        # A kept engine holds its model, so no other can have this id. A model can still grow.
        model, divergence = self._model, self._divergence
        parts = (model, *model.named_vars.values(), *model.rvs_to_transforms.values())
        settings = {"density": "auto", "algorithm": "auto", "backend": "auto", **self._settings}
        return tuple(map(id, parts)), type(divergence), repr(vars(divergence)), repr(settings)
