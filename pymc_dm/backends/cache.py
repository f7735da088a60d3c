"""The one in-process cache. It holds compiled functions and models, each under its structure."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from cachetools import LRUCache

from pymc_dm.backends.lock import GRAPH_LOCK

Kept = TypeVar("Kept")

_MOST_KEPT = 96
_KEPT: LRUCache[Hashable, Any] = LRUCache(_MOST_KEPT)


def cached(
    key: Hashable, build: Callable[[], Kept], is_sound: Callable[[Kept], bool] = lambda _: True
) -> Kept:
    """What is kept under this key, if that is still sound, or else what `build` returns."""
    try:
        hash(key)
    except TypeError:
        return build()
    # Held while building too, so that threads which want the same thing build it once.
    with GRAPH_LOCK:
        kept: Kept | None = _KEPT.get(key)
        if kept is None or not is_sound(kept):
            kept = _KEPT[key] = build()
        return kept
