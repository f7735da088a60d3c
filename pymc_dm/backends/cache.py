"""The one in-process cache. It holds compiled functions and engines, each under its structure."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from cachetools import LRUCache

Kept = TypeVar("Kept")

_MOST_KEPT = 32
_KEPT: LRUCache[Hashable, Any] = LRUCache(_MOST_KEPT)
# Held while building too, so that threads which want the same thing build it once.
_KEEPING = threading.RLock()


def cached(
    key: Hashable, build: Callable[[], Kept], is_sound: Callable[[Kept], bool] = lambda _: True
) -> Kept:
    """What is kept under this key, if that is still sound, or else what `build` returns."""
    try:
        hash(key)
    except TypeError:
        return build()
    with _KEEPING:
        kept: Kept | None = _KEPT.get(key)
        if kept is None or not is_sound(kept):
            kept = _KEPT[key] = build()
        return kept
