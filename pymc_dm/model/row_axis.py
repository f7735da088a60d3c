"""Follows the axis of the rows through a graph, to prove that each row is computed by itself."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, SearchsortedOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import (
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
    indices_from_subtensor,
)

from pymc_dm.model.bounds import unpadded

# In place of an axis: a shape that holds the number of rows; an array that may mix the rows; and
# one that certainly treats them by their position.
LENGTH, UNPROVEN, BY_POSITION = -1, -2, -3

# A name for each axis of an array, as in `einsum`. An Op does not mix along a name that it keeps.
_Names = list[Hashable]


def row_axes(
    graphs: Sequence[TensorVariable], axes: Mapping[Any, int], free: Sequence[TensorVariable] = ()
) -> dict[Any, int]:
    """The axis of the rows in all that depends on them, given that of some arrays."""
    found = dict(axes)
    for node in toposort(graphs, blockers=[*axes, *free]):
        given = {place: found[each] for place, each in enumerate(node.inputs) if each in found}
        if given and not _is_other_length(node, found):
            pairs = zip(node.outputs, _of_outputs(node, given), strict=True)
            found.update((each, axis) for each, axis in pairs if axis is not None)
    return found


def indices(node: Any) -> list[Any]:
    """What is between the brackets of a node that indexes: slices, None, numbers and arrays."""
    rest = node.inputs[2 if isinstance(node.op, IncSubtensor) else 1 :]
    found = indices_from_subtensor(rest, getattr(node.op, "idx_list", None))
    return [_plain(each) for each in found]


def _plain(index: Any) -> Any:
    """PyTensor 2 makes variables of the slices and Nones that stand beside an array."""
    if isinstance(index, slice) or hasattr(index.type, "dtype"):
        return index
    return index.data if isinstance(index, Constant) else slice(*map(_plain, index.owner.inputs))


def _is_other_length(node: Any, found: Mapping[Any, int]) -> bool:
    """Whether a node takes from a shape only what is not the number of rows."""
    made_by = node.inputs[0].owner
    if not (isinstance(node.op, Subtensor) and made_by and isinstance(made_by.op, Shape)):
        return False
    if not all(isinstance(each, Constant) for each in node.inputs[1:]):
        return False
    (array,) = made_by.inputs
    index = indices_from_subtensor([int(e.data) for e in node.inputs[1:]], node.op.idx_list)
    return found[array] >= 0 and found[array] not in np.ravel(np.arange(array.ndim)[index])


def _of_outputs(node: Any, given: dict[int, int]) -> list[int | None]:
    """The outputs' axes, from those of the inputs at some places."""
    op = node.op
    if isinstance(op, OpFromGraph):
        inner = row_axes(op.inner_outputs, {op.inner_inputs[i]: e for i, e in given.items()})
        return [inner.get(each) for each in op.inner_outputs]
    if isinstance(op, CheckAndRaise | SpecifyShape | ViewOp):
        return [given.get(0)]
    if isinstance(op, Shape):
        return [LENGTH if given[0] >= 0 else UNPROVEN]
    if isinstance(op, Subtensor | IncSubtensor) and 0 <= given.get(0, -1) < len(indices(node)):
        index = indices(node)[given[0]]
        if index != slice(None) and (isinstance(index, slice) or isinstance(op, IncSubtensor)):
            return [BY_POSITION]
    if given.get(0) == UNPROVEN and _is_validity_check(node):
        return [given.get(1)]
    if (lowest := min(given.values())) < LENGTH:
        return [lowest] * len(node.outputs)
    if isinstance(op, MakeVector) or (isinstance(op, Subtensor) and given == {0: LENGTH}):
        return [LENGTH]
    if isinstance(op, Reshape):
        # Only axes of length one may come or go.
        before, after = _long_axes(node.inputs[0]), _long_axes(node.outputs[0])
        return [after[0] if len(after) == 1 and before == [given.get(0)] else UNPROVEN]
    return [_by_name(node, given)] * len(node.outputs)


def _is_validity_check(node: Any) -> bool:
    """Whether a node only makes all of an array NaN, as `rebuild` does for invalid parameters."""
    if node.op != pt.switch or _long_axes(node.inputs[0]):
        return False
    return bool(np.isnan(getattr(unpadded(node.inputs[2]), "data", 0)).all())


def _by_name(node: Any, given: dict[int, int]) -> int:
    """The output's axis, if the inputs agree on it, and the others are the same for every row."""
    inputs, output = _names(node)
    names = {inputs[i][axis] if axis >= 0 and i in inputs else None for i, axis in given.items()}
    if isinstance(node.op, Alloc):
        names = {i - 1 if i else inputs[0][e] if e >= 0 else None for i, e in given.items()}
    if len(names) > 1 or (name := names.pop()) is None or name not in output:
        return UNPROVEN
    for place in inputs.keys() - given.keys():
        if name in [inputs[place][axis] for axis in _long_axes(node.inputs[place])]:
            return UNPROVEN
    return output.index(name)


def _long_axes(array: TensorVariable) -> list[int]:
    return [axis for axis, length in enumerate(array.type.shape) if length != 1]


def _names(node: Any) -> tuple[dict[int, _Names], _Names]:
    """The names of the axes of the inputs, by place, and of the output; none for an unknown Op."""
    op, arrays = node.op, [isinstance(each.type, TensorType) for each in node.inputs]
    inputs = {i: list[Hashable](range(e.ndim)) for i, e in enumerate(node.inputs) if arrays[i]}
    output = list[Hashable](range(getattr(node.outputs[0].type, "ndim", 0)))
    if isinstance(op, Elemwise):
        return inputs, output
    if isinstance(op, Alloc):
        return {0: output[len(output) - len(inputs[0]) :]}, output
    if isinstance(op, SearchsortedOp):
        return {1: output}, output
    if isinstance(op, DimShuffle):
        return inputs, list(op.new_order)
    if isinstance(getattr(op, "core_op", op), Dot):
        batch = output[:-2]
        return {0: [*batch, "i", "j"], 1: [*batch, "j", "k"]}, [*batch, "i", "k"]
    if isinstance(op, Blockwise):
        return inputs, output[: op.batch_ndim(node)]
    if isinstance(op, CAReduce | CumOp | Join | LogSoftmax | Softmax):
        # PyTensor 2 has the axis of a Join as its first input.
        axis = op.axis if hasattr(op, "axis") else getattr(node.inputs[0], "data", None)
        every = inputs[len(node.inputs) - 1]
        along = every if axis is None else (np.ravel(axis) % max(len(every), 1)).tolist()
        kept = [None if each in along else each for each in every]
        return inputs, [e for e in kept if e is not None] if isinstance(op, CAReduce) else kept
    if isinstance(op, Subtensor | AdvancedSubtensor):
        return _indexed(node, inputs[0])
    return {}, []


def _indexed(node: Any, axes: _Names) -> tuple[dict[int, _Names], _Names]:
    """`_names` for NumPy's indexing, where any arrays are integers that stand side by side."""
    found = indices(node)
    picks = [i for i, each in enumerate(found) if each is not None and not isinstance(each, slice)]
    arrays = [found[i] for i in picks if getattr(found[i], "ndim", 0)]
    if any(e.dtype == "bool" for e in arrays) or (arrays and (np.diff(picks) > 1).any()):
        return {}, []
    shared: _Names = [f"index {i}" for i in range(max((e.ndim for e in arrays), default=0))]
    inputs = {i: shared[-e.ndim :] for i, e in enumerate(node.inputs) if i and e in arrays}
    output: _Names = []
    rest = iter(axes)
    for place, index in enumerate(found):
        axis = None if index is None else next(rest)
        if place not in picks:
            output.append(axis if index == slice(None) else None)
        elif place == picks[0]:
            output += shared
    return {0: axes, **inputs}, [*output, *rest]
