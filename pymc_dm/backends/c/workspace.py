"""Gives each entry of each array a slot in one workspace.

An array *by row* has one axis of unknown length. Each of its slots holds a block of rows. An Op
that only rearranges entries is applied to the slots' addresses, and so costs nothing in a call.
"""

from collections.abc import Sequence
from copy import copy
from math import prod
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorType, TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.interpreter import perform

# The rows in a block. vectors.h has the same number.
BLOCK = 32
# A larger array is left to NumPy, as its addresses would take longer to read than its values.
MOST_ENTRIES = 10_000
# In doubles: the width of a line of the processor's cache.
_ALIGNMENT = 8

# The Ops that only rearrange, and which of their inputs hold the entries.
_FIRST, _ALL = slice(1), slice(None)
_KEEP_ROWS = dict.fromkeys(("DimShuffle", "SpecifyShape", "Subtensor", "Split"), _FIRST)
_REARRANGE = {
    **_KEEP_ROWS,
    **dict.fromkeys(("AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc"), _FIRST),
    **dict.fromkeys(("ExtractDiag", "AllocDiag"), _FIRST),
    **dict.fromkeys(("Join", "MakeVector"), _ALL),
}
SCATTERS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


class NotInCError(Exception):
    """A node is left to NumPy."""


class Placed(NamedTuple):
    """Where an array's entries are."""

    # Addresses, in the array's own shape, but with a length of 1 for the rows.
    slots: Array
    row_axis: int | None
    # The variables to which those slots belong.
    sources: tuple[TensorVariable, ...]

    @property
    def is_by_row(self) -> bool:
        return self.row_axis is not None


class Workspace:
    """The slots of one graph. The first always holds zero."""

    def __init__(self) -> None:
        self._placed: dict[TensorVariable, Placed] = {}
        self._size = 1

    def __getitem__(self, variable: TensorVariable) -> Placed:
        """A variable's place. One that has none yet is an array that will be copied in."""
        if variable not in self._placed:
            check_type(variable)
            shape = variable.data.shape if isinstance(variable, Constant) else variable.type.shape
            row_axis = _row_axis(shape)
            self.add(variable, [1 if each is None else each for each in shape], row_axis)
        return self._placed[variable]

    def add(self, variable: TensorVariable, shape: Sequence[int], row_axis: int | None) -> None:
        """Give a variable slots of its own."""
        check_type(variable)
        if (size := prod(shape)) > MOST_ENTRIES:
            raise NotInCError
        width = 1 if row_axis is None else BLOCK
        start = self._size + -self._size % min(width, _ALIGNMENT)
        slots = (start + width * np.arange(size)).reshape(shape)
        self._placed[variable], self._size = (
            Placed(slots, row_axis, (variable,)),
            start + width * size,
        )

    def allocate(self) -> Array:
        """The memory itself, with the constants in it."""
        spare = np.zeros(self._size + _ALIGNMENT)
        memory = spare[-spare.ctypes.data // spare.itemsize % _ALIGNMENT :]
        for variable, placed in self._placed.items():
            if isinstance(variable, Constant):
                memory[placed.slots] = variable.data
        return memory

    def rearranges(self, node: Any) -> bool:
        """Whether a node only rearranges entries. If it does, its outputs are now placed."""
        name = type(node.op).__name__
        if name in SCATTERS and node.op.set_instead_of_inc:
            moved = node.inputs[:2]
        elif name in _REARRANGE:
            # PyTensor 2 has the axis of a Join as an input.
            moved = [e for e in node.inputs[_REARRANGE[name]] if e.ndim or name != "Join"]
        else:
            return False
        places = [self[each] for each in moved]
        by_row = [each.row_axis for each in places if each.row_axis is not None]
        if by_row and (len(by_row) < len(places) or not _keeps_rows(node, by_row[0])):
            raise NotInCError
        # An Op may cast what it moves, addresses included.
        dtypes = {each.dtype for each in (*moved, *node.outputs)}
        if len(dtypes) > 1 or (dtypes != {"float64"} and name not in (*_KEEP_ROWS, "MakeVector")):
            raise NotInCError
        sources = tuple(dict.fromkeys(each for place in places for each in place.sources))
        found = []
        for output, slots in zip(node.outputs, _on_slots(node, moved, places), strict=True):
            row_axis = _row_axis(output.type.shape) if by_row else None
            has_rows = row_axis is not None and slots.shape[row_axis] == 1
            if slots.size > MOST_ENTRIES or (by_row and not has_rows):
                raise NotInCError
            found.append(Placed(slots, row_axis, sources))
        self._placed.update(zip(node.outputs, found, strict=True))
        return True

    def increments(self, node: Any) -> Placed:
        """What a scatter adds to each entry of its first input."""
        target, increment = places = [self[each] for each in node.inputs[:2]]
        if target.is_by_row or increment.is_by_row or node.outputs[0].dtype != "float64":
            raise NotInCError
        zeros = target._replace(slots=np.zeros_like(target.slots))
        ones = increment._replace(slots=np.ones_like(increment.slots))
        if _on_slots(node, node.inputs[:2], [zeros, ones])[0].max(initial=0) > 1:
            raise NotInCError
        setting = copy(node)
        setting.op = copy(node.op)
        setting.op.set_instead_of_inc = True
        return increment._replace(slots=_on_slots(setting, node.inputs[:2], [zeros, places[1]])[0])


def check_type(variable: Any) -> None:
    """A slot holds a double, which is exact for whole numbers up to 2^53."""
    if not isinstance(variable.type, TensorType) or np.dtype(variable.dtype).kind not in "biuf":
        raise NotInCError


def _row_axis(shape: Sequence[int | None]) -> int | None:
    unknown = [axis for axis, length in enumerate(shape) if length is None]
    if len(unknown) > 1:
        raise NotInCError
    return unknown[0] if unknown else None


def _keeps_rows(node: Any, row_axis: int) -> bool:
    """Whether a rearrangement leaves each row in its place."""
    name = type(node.op).__name__
    if name == "Subtensor":
        return all(each == slice(None) for each in node.op.idx_list[row_axis : row_axis + 1])
    return name in _KEEP_ROWS or name == "Join"


def _on_slots(node: Any, moved: Sequence[Any], places: Sequence[Placed]) -> list[Array]:
    """A node's outputs, with addresses in place of the entries of the `moved` inputs."""
    first = node.inputs.index(moved[0]) if moved else 0
    others = [*node.inputs[:first], *node.inputs[first + len(moved) :]]
    if not all(isinstance(each, Constant) for each in others):
        raise NotInCError
    arguments = [each.data for each in others]
    arguments[first:first] = [each.slots.astype(float) for each in places]
    try:
        return [np.asarray(each).astype(np.intp) for each in perform(node, arguments)]
    except (AssertionError, IndexError, ValueError) as error:
        # NumPy will raise it again, if it is the graph's fault.
        raise NotInCError from error
