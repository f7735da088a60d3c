"""Orders a graph's work into kernels, and the nodes that NumPy runs between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_dm.backends.c.operations import Map, Operation, Store, operation_for
from pymc_dm.backends.c.workspace import NotInCError, Workspace

# One operation, or several maps that share a loop and keep their values in registers.
Fused = list[Operation]


@dataclass(eq=False)
class Kernel:
    """One C function: work on the parameters, one loop over the rows, and work on its totals."""

    before: list[Fused]
    loop: list[Fused] = field(default_factory=list)
    after: list[Fused] = field(default_factory=list)
    # The arrays that it copies into the workspace.
    inputs: list[TensorVariable] = field(default_factory=list)

    @property
    def operations(self) -> list[Operation]:
        return [each for fused in (*self.before, *self.loop, *self.after) for each in fused]

    @property
    def outputs(self) -> list[TensorVariable]:
        return [each.variable for each in self.operations if isinstance(each, Store)]


def in_order(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], workspace: Workspace
) -> list[Any]:
    """The kernels, and the nodes left to NumPy, in an order that gives the outputs."""
    operations, nodes = _divided(inputs, outputs, workspace)
    steps = _Schedule(operations, nodes, workspace).steps()
    _connect([each for each in steps if isinstance(each, Kernel)], workspace)
    return steps


def _divided(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], workspace: Workspace
) -> tuple[list[Operation], list[Any]]:
    """The operations of C, and the nodes of NumPy."""
    every, operations, left = list(toposort(outputs, blockers=inputs)), [], set()
    for node in every:
        try:
            if not workspace.rearranges(node):
                operations.append(operation_for(node, workspace))
        except NotInCError:
            left.add(node)
    computed = {each for operation in operations for each in operation.targets}
    wanted = set(outputs)
    for node in reversed(every):
        asked = [each for each in node.outputs if each in wanted]
        # NumPy can rearrange an array that it has already, mostly without a copy.
        if node in left or (asked and computed.isdisjoint(workspace[asked[0]].sources)):
            left.add(node)
            wanted.update(node.inputs)
        else:
            operations += [Store([workspace[each]], [], each) for each in asked]
    return operations, [each for each in every if each in left]


class _Schedule:
    """Takes whatever is ready, and keeps to one kernel for as long as it can."""

    def __init__(self, operations: list[Operation], nodes: list[Any], workspace: Workspace) -> None:
        self._operations, self._nodes, self._workspace = operations, nodes, workspace
        self._not_in_slots = {each for operation in operations for each in operation.targets}
        self._not_arrays = {each.variable for each in operations if isinstance(each, Store)}
        self._not_arrays.update(each for node in nodes for each in node.outputs)
        self._computed = frozenset(self._not_in_slots)
        self._sources = {each: set(each.sources) for each in operations}

    def steps(self) -> list[Any]:
        found: list[Any] = []
        while self._nodes or self._operations:
            while (node := self._ready_node()) is not None:
                found.append(node)
                self._nodes.remove(node)
                self._not_arrays.difference_update(node.outputs)
            kernel = Kernel(self._take_without_rows())
            # A loop that waits for NumPy's results has fewer arrays to hand to the next one.
            if self._ready_node() is None:
                kernel.loop = self._take_loop()
                kernel.after = self._take_without_rows()
            found += [kernel] if kernel.operations else []
        return found

    def _ready_node(self) -> Any:
        return next((e for e in self._nodes if self._not_arrays.isdisjoint(e.inputs)), None)

    def _is_ready(self, operation: Operation) -> bool:
        sources = self._sources[operation]
        return self._not_in_slots.isdisjoint(sources) and self._not_arrays.isdisjoint(
            sources - self._computed
        )

    def _take_without_rows(self) -> list[Fused]:
        return self._take([each for each in self._operations if not each.is_by_row])

    def _take_loop(self) -> list[Fused]:
        by_row = [each for each in self._operations if each.is_by_row]
        if (first := next(filter(self._is_ready, by_row), None)) is None:
            return []
        loop = self._take(self._with_the_same_rows(first, by_row))
        # Totals over the rows are known only now.
        self._not_in_slots.difference_update(t for fused in loop for e in fused for t in e.targets)
        return loop

    def _with_the_same_rows(self, first: Operation, others: list[Operation]) -> list[Operation]:
        """Those that are linked to the first by arrays by row, and so have as many rows."""
        arrays = {
            each: {v for v in (*each.sources, *each.targets) if self._workspace[v].is_by_row}
            for each in others
        }
        linked, size = set(arrays[first]), 0
        while size < len(linked):
            size = len(linked)
            for own in arrays.values():
                linked.update(() if linked.isdisjoint(own) else own)
        return [each for each in others if not linked.isdisjoint(arrays[each])]

    def _take(self, candidates: list[Operation]) -> list[Fused]:
        taken: list[Fused] = []
        while ready := list(filter(self._is_ready, candidates)):
            joining = [each for each in ready if taken and self._can_join(each, taken[-1])]
            taken += [] if joining else [[]]
            taken[-1].append(operation := (joining or sorted(ready, key=_is_fusible))[0])
            candidates.remove(operation)
            self._operations.remove(operation)
            for each in operation.targets:
                if self._workspace[each].is_by_row == operation.is_by_row:
                    self._not_in_slots.remove(each)
            if isinstance(operation, Store):
                self._not_arrays.remove(operation.variable)
        return taken

    def _can_join(self, operation: Operation, fused: Fused) -> bool:
        """Whether a map needs of the others only the entry that the loop is at."""
        if not (_is_fusible(operation) and _is_fusible(fused[0])):
            return False
        if operation.operands[0].slots.shape != fused[0].operands[0].slots.shape:
            return False
        own = {each for other in fused for each in other.targets}
        return all(
            own.isdisjoint(each.sources)
            or np.array_equal(each.slots, self._workspace[each.sources[0]].slots)
            for each in operation.operands
        )


def _is_fusible(operation: Operation) -> bool:
    """A slow function has a loop of its own, so that the processor can overlap its calls."""
    return isinstance(operation, Map) and not (operation.is_by_row and operation.code.is_slow)


def _connect(kernels: list[Kernel], workspace: Workspace) -> None:
    """Find each kernel's inputs. A slot by row holds one block, so it cannot outlast its loop."""
    owners = {t: each for each in kernels for e in each.operations for t in e.targets}
    kept: set[TensorVariable] = set()
    for kernel in kernels:
        for source in dict.fromkeys(s for each in kernel.operations for s in each.sources):
            owner, placed = owners.get(source), workspace[source]
            if not placed.is_by_row:
                if owner is None and source not in kept and not isinstance(source, Constant):
                    kernel.inputs.append(source)
                    kept.add(source)
            elif owner is not kernel:
                kernel.inputs.append(source)
                if owner is not None and source not in owner.outputs:
                    owner.loop.append([Store([placed], [], source)])
