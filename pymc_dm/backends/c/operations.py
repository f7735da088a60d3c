"""Turns a graph's nodes into the operations that C does: maps, folds and stores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot

from pymc_dm.backends.c.scalars import ScalarCode, combiner, scalar_code
from pymc_dm.backends.c.workspace import SCATTERS, NotInCError, Placed, Workspace, check_type

# With more products than this for each row, or in all, a matrix product is quicker in BLAS.
_MOST_PRODUCTS = 1000


@dataclass(eq=False)
class Operation:
    """Reads some slots, and fills those of its targets."""

    operands: list[Placed]
    targets: list[TensorVariable]

    @property
    def is_by_row(self) -> bool:
        return any(each.is_by_row for each in self.operands)

    @property
    def sources(self) -> list[TensorVariable]:
        return [each for operand in self.operands for each in operand.sources]


@dataclass(eq=False)
class Map(Operation):
    """A function of one entry of each operand. They all have the targets' shape."""

    inputs: list[Any]
    code: ScalarCode


@dataclass(eq=False)
class Fold(Operation):
    """Combines terms, each the product of its operands' entries. Their slots are (entry, term)."""

    combiner: str
    # If it runs over the rows as well, the slots in which it keeps its totals so far.
    running: Placed | None


@dataclass(eq=False)
class Store(Operation):
    """Copies its operand out to the array of this variable."""

    variable: TensorVariable


def operation_for(node: Any, workspace: Workspace) -> Operation:
    """What computes a node, whose outputs are then placed."""
    for each in (*node.inputs[:2], *node.outputs):
        check_type(each)
    if isinstance(node.op, Elemwise):
        operands = [workspace[each] for each in node.inputs]
        return _map(node.op.scalar_op, node.inputs, operands, node.outputs, workspace)
    if type(node.op).__name__ in SCATTERS:
        operands = [workspace[node.inputs[0]], workspace.increments(node)]
        return _map(
            scalar.add, [node.inputs[0], node.outputs[0]], operands, node.outputs, workspace
        )
    if isinstance(node.op, CAReduce):
        return _reduction(node, workspace)
    if isinstance(node.op, Dot) and node.outputs[0].dtype == "float64":
        return _product(node, workspace)
    raise NotInCError


def _map(
    op: Any, inputs: list[Any], operands: list[Placed], outputs: list[Any], workspace: Workspace
) -> Map:
    code = scalar_code(op, [each.dtype for each in inputs], [each.dtype for each in outputs])
    row_axis, *others = {each.row_axis for each in operands} - {None} or {None}
    try:
        shape = np.broadcast_shapes(*(each.slots.shape for each in operands))
    except ValueError as error:
        raise NotInCError from error
    if others or (row_axis is not None and shape[row_axis] != 1):
        raise NotInCError
    for each in outputs:
        workspace.add(each, shape, row_axis)
    whole = [each._replace(slots=np.broadcast_to(each.slots, shape)) for each in operands]
    return Map(whole, outputs, inputs, code)


def _reduction(node: Any, workspace: Workspace) -> Fold:
    (output,), operand = node.outputs, workspace[node.inputs[0]]
    name = combiner(node.op.scalar_op, node.inputs[0].dtype, output.dtype)
    every = range(operand.slots.ndim)
    folded = [every[each] for each in (every if node.op.axis is None else node.op.axis)]
    kept = [each for each in every if each not in folded]
    shape = [operand.slots.shape[each] for each in kept]
    if not operand.slots.size:
        raise NotInCError
    slots = operand.slots.transpose(*kept, *folded).reshape(np.prod(shape, dtype=int), -1)
    row_axis = kept.index(operand.row_axis) if operand.row_axis in kept else None
    return _fold(name, [operand._replace(slots=slots)], output, shape, row_axis, workspace)


def _product(node: Any, workspace: Workspace) -> Fold:
    left, right = (workspace[each] for each in node.inputs)
    # From where the factors have their rows to where the product has them.
    row_axes = {(None, None): None, (0, None): 0, (None, 1): 1, (1, 0): None}
    if (left.slots.ndim, right.slots.ndim) != (2, 2) or (
        left.row_axis,
        right.row_axis,
    ) not in row_axes:
        raise NotInCError
    (height, inner), width = left.slots.shape, right.slots.shape[1]
    if inner != len(right.slots) or not 0 < height * inner * width <= _MOST_PRODUCTS:
        raise NotInCError
    operands = [
        left._replace(slots=left.slots.repeat(width, axis=0)),
        right._replace(slots=np.tile(right.slots.T, (height, 1))),
    ]
    # The runtime takes a factor by row first.
    operands.sort(key=lambda each: not each.is_by_row)
    row_axis = row_axes[left.row_axis, right.row_axis]
    return _fold("Dot", operands, node.outputs[0], [height, width], row_axis, workspace)


def _fold(
    name: str,
    operands: list[Placed],
    output: TensorVariable,
    shape: list[int],
    row_axis: int | None,
    workspace: Workspace,
) -> Fold:
    running = None
    if row_axis is None and any(each.is_by_row for each in operands):
        workspace.add(totals := output.type(), [1, *shape], 0)
        running = workspace[totals]
    workspace.add(output, shape, row_axis)
    return Fold(operands, [output], name, running)
