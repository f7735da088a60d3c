"""Turns a kernel into the table of whole numbers that the runtime follows.

The table gives the number of entries of all the arrays, and then each array's row axis (or -1) and
entries. Three lists of steps follow: before the loop over the rows, in it, and after it. A list is
its length, and for each step a function's address and the numbers which that function reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.c.kernels import Fused, Kernel
from pymc_dm.backends.c.operations import Fold, Map, Store
from pymc_dm.backends.c.source import Source
from pymc_dm.backends.c.workspace import Placed, Workspace


class _Step(NamedTuple):
    # The name of a function in the runtime or in the graph's own module.
    function: str
    numbers: list[Any]


class Program:
    """One kernel's steps. Making it adds the kernel's maps to the source."""

    def __init__(self, kernel: Kernel, workspace: Workspace, source: Source) -> None:
        self._kernel, self._workspace, self._source = kernel, workspace, source
        self._arrays = [*kernel.inputs, *kernel.outputs]
        self._phases = [
            [*self._loads(by_row=False), *map(self._step, kernel.before)],
            [*self._loads(by_row=True), *map(self._step, kernel.loop)],
            list(map(self._step, kernel.after)),
        ]

    def table(self, address_of: Callable[[str], int]) -> Array:
        arrays = [self._workspace[each] for each in self._arrays]
        numbers: list[Any] = [sum(each.slots.size for each in arrays)]
        numbers += [(e.row_axis if e.is_by_row else -1, e.slots.size) for e in arrays]
        for steps in self._phases:
            numbers.append(len(steps))
            for each in steps:
                numbers += [address_of(each.function), *each.numbers]
        return np.concatenate([np.asarray(each, np.intp).ravel() for each in numbers])

    def _loads(self, *, by_row: bool) -> list[_Step]:
        inputs = self._kernel.inputs
        return [self._load(each) for each in inputs if self._workspace[each].is_by_row == by_row]

    def _load(self, variable: TensorVariable) -> _Step:
        placed = self._workspace[variable]
        slots = placed.slots.ravel()
        entries = np.arange(len(slots))
        if placed.is_by_row:
            # Of a wide design, the loop may need only a column or two.
            operands = (o for each in self._kernel.operations for o in each.operands)
            used = [each.slots.ravel() for each in operands if variable in each.sources]
            entries = np.flatnonzero(np.isin(slots, np.concatenate(used)))
        pairs = np.column_stack([entries, slots[entries]])
        return _Step(_for("load", placed), [self._arrays.index(variable), len(pairs), pairs])

    def _step(self, fused: Fused) -> _Step:
        first = fused[0]
        if isinstance(first, Store):
            (placed,) = first.operands
            place = self._arrays.index(first.variable)
            return _Step(_for("store", placed), [place, placed.slots.size, placed.slots])
        if isinstance(first, Fold):
            return self._fold(first)
        name, addresses = self._source.add([each for each in fused if isinstance(each, Map)])
        return _Step(name, [len(addresses), addresses])

    def _fold(self, fold: Fold) -> _Step:
        terms = np.stack([each.slots for each in fold.operands], axis=-1)
        target = self._workspace[fold.targets[0]]
        targets = [each.slots.ravel() for each in (fold.running, target) if each is not None]
        name = _for(fold.combiner, target) if fold.running is None else f"{fold.combiner}_over_rows"
        addresses = np.column_stack([terms.reshape(len(terms), -1), *targets])
        return _Step(name, [terms.shape[:2], addresses])


def _for(action: str, placed: Placed) -> str:
    return f"{action}_by_row" if placed.is_by_row else f"{action}_once"
