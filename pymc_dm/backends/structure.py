"""Writes graphs down as plain values, which are equal only if the graphs compute the same."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort

_LIBRARIES = ("pymc", "pymc_dm", "pytensor")


class Structure:
    """A numbered record of every variable that it has been shown, and of their ancestors."""

    def __init__(self) -> None:
        self._places: dict[Variable, tuple[int, int]] = {}
        self._entries: list[Hashable] = []

    def of_function(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Hashable:
        """The structure of a graph that ends at these inputs."""
        for each in inputs:
            self._add([each], each.type)
        return tuple(map(self.place, outputs)), self.entries

    @property
    def entries(self) -> Hashable:
        return tuple(self._entries)

    def place(self, variable: Variable) -> tuple[int, int]:
        """The entry that gives a variable, and which of its outputs that is."""
        if variable in self._places:
            return self._places[variable]
        if variable.owner is None:
            self._add([variable], self.root(variable))
        for node in toposort([variable], blockers=list(self._places)):
            inputs = tuple(map(self.place, node.inputs))
            types = tuple(each.type for each in node.outputs)
            self._add(node.outputs, (self.op(node.op), inputs, types))
        return self._places[variable]

    def op(self, op: Any) -> Hashable:
        """PyTensor's Ops are equal if they do the same. The user's code may have changed since."""
        return object() if holds_user_code(op) else (op.__class__, op)

    def root(self, variable: Variable) -> Hashable:
        """A constant by its value. Anything else is equal only to itself."""
        if not isinstance(variable, Constant):
            return variable
        if isinstance(variable.data, np.ndarray | np.generic):
            return variable.type, self.array(variable.data)
        return variable.type, variable.signature()

    def array(self, array: Any) -> Hashable:
        return array.dtype, array.shape, array.tobytes()

    def _add(self, variables: Sequence[Variable], entry: Hashable) -> None:
        self._entries.append(entry)
        for index, each in enumerate(variables):
            self._places[each] = len(self._entries), index


def is_library(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in _LIBRARIES


def holds_user_code(op: Any) -> bool:
    """Whether an Op, or one inside it, runs Python code that is not a library's."""
    if isinstance(op, FromFunctionOp) or not is_library(type(op)):
        return True
    inner = [getattr(op, name) for name in ("core_op", "scalar_op") if hasattr(op, name)]
    if isinstance(op, HasInnerGraph):
        inner += [node.op for node in toposort(op.inner_outputs)]
    return any(map(holds_user_code, inner))
