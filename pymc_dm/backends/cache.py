"""Keeps the last few compiled functions, so that an equal graph is not rewritten again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array

Function = Callable[..., list[Array]]
Graph = tuple[Sequence[TensorVariable], Sequence[TensorVariable]]

_MOST_KEPT = 16
_KEPT: OrderedDict[Hashable, tuple[Graph, Function]] = OrderedDict()
_KEEPING = threading.RLock()


def cached(backend: str, graph: Graph, build: Callable[[], Function]) -> Function:
    """The function of an equal graph on this backend, or else what `build` returns."""
    try:
        hash(key := (backend, _structure(*graph)))
    except TypeError:
        return build()
    with _KEEPING:
        kept = _KEPT.pop(key, None)
        # A constant can share its memory with an array that the user has since changed.
        if kept is None or _structure(*kept[0]) != key[1]:
            kept = graph, _one_call_at_a_time(build())
        _KEPT[key] = kept
        if len(_KEPT) > _MOST_KEPT:
            _KEPT.popitem(last=False)
        return kept[1]


def _structure(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Hashable:
    """Equal for graphs that compute the same thing. A `pm.Data` is equal only to itself."""
    places: dict[Any, int] = {each: place for place, each in enumerate(inputs)}

    def identify(variable: Any) -> Hashable:
        if variable in places:
            return places[variable]
        if not isinstance(variable, Constant):
            return variable
        if isinstance(variable.data, np.ndarray | np.generic):
            return variable.type, variable.data.shape, variable.data.tobytes()
        return variable.signature()

    nodes = []
    for node in toposort(outputs, blockers=inputs):
        nodes.append((node.op, *map(identify, node.inputs), *(each.type for each in node.outputs)))
        for each in node.outputs:
            places[each] = len(places)
    return tuple(each.type for each in inputs), tuple(nodes), tuple(map(identify, outputs))


def _one_call_at_a_time(function: Function) -> Function:
    """A compiled function has one store for its arguments, and may now have several owners."""
    lock = threading.Lock()

    def call(*arguments: Any) -> list[Array]:
        with lock:
            return function(*arguments)

    return call
