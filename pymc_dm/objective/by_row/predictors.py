"""Finds a graph's predictors: the places where the parameters first meet the rows."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.backends.structure import holds_user_code

# Both stacks have these, though not in one family of classes.
GATHERS = ("AdvancedSubtensor", "AdvancedSubtensor1")


class Predictor(NamedTuple):
    """An array by row that is linear in `source`, which depends on the parameters alone."""

    # Either the source itself, if all rows share it, or a product or an indexing of it.
    variable: TensorVariable
    source: TensorVariable
    # (row, column) in a product, and else None.
    design: TensorVariable | None
    # Places in the flattened source: (column, entry) in a product, and else (row or 1, entry).
    places: TensorVariable
    # The axis of the rows in `variable`, and its other lengths.
    axis: int
    shape: tuple[int, ...]
    # Whether it has an entry for each component, and each reaches that component alone.
    is_by_component: bool

    @property
    def n_directions(self) -> int:
        """How many passes its second derivatives take."""
        return 1 if self.is_by_component else math.prod(self.shape)


def find_predictors(
    log_joint: TensorVariable,
    vector: TensorVariable,
    rows: Sequence[TensorVariable],
    example: Sequence[Array],
) -> list[Predictor]:
    """The predictors, those by component last; none if the graph cannot be cut at such places.

    `rows` are the inputs by row, and `example` has values of `vector` and of those.
    """
    nodes, by_row, moving = list(toposort([log_joint])), set(rows), {vector}
    meetings, differentiated = [], {log_joint}
    for node in reversed(nodes):
        if not differentiated.isdisjoint(node.outputs):
            differentiated.update(filter(is_real, node.inputs))
    for node in nodes:
        moved = [each for each in node.inputs if each in moving]
        is_by_row = not by_row.isdisjoint(node.inputs)
        by_row.update(node.outputs if is_by_row else ())
        if not moved or differentiated.isdisjoint(node.outputs):
            continue
        if _may_hide_curvature(node.op):
            return []
        moving.update(filter(is_real, node.outputs))
        for source in (each for each in moved if is_by_row and each not in by_row):
            if not isinstance(node.op, Elemwise) and moved != [source]:
                return []
            meetings.append((node, source))
    outputs = [node.outputs[0] for node, _ in meetings]
    shapes = interpret(
        [vector, *rows], [each.shape for each in (*outputs, *(s for _, s in meetings))]
    )
    whole, fewer = shapes(*example), shapes(example[0], *(each[2:] for each in example[1:]))
    mixed = _mixed(nodes, log_joint)
    found: dict[TensorVariable, Predictor] = {}
    for index, (node, source) in enumerate(meetings):
        axes = np.flatnonzero(whole[index] - fewer[index])
        if len(axes) != 1 or whole[index][axes[0]] != len(example[1]):
            return []
        lengths = whole[index], whole[len(meetings) + index]
        if (predictor := _predictor(node, source, int(axes[0]), *lengths)) is None:
            return []
        is_apart = (
            predictor.axis == 0 and len(predictor.shape) == 1 and node.outputs[0] not in mixed
        )
        if (other := found.get(predictor.variable)) is not None:
            if other.axis != predictor.axis:
                return []
            is_apart = is_apart and other.is_by_component
        found[predictor.variable] = predictor._replace(is_by_component=is_apart)
    return sorted(found.values(), key=lambda each: each.is_by_component)


def with_offsets(
    log_joint: TensorVariable, predictors: Sequence[Predictor], rows: Collection[TensorVariable]
) -> tuple[TensorVariable, list[TensorVariable]]:
    """The graph with a (row, entry) input added to each predictor, and those inputs.

    A predictor by component gets an entry for each, even if the components share its value.
    """
    offsets, moved = [], {}
    for each in predictors:
        shape = (log_joint.type.shape[1],) if each.is_by_component else each.shape
        offsets.append(pt.tensor(dtype="float64", shape=(None, *shape)))
        moved[each.variable] = each.variable + pt.moveaxis(offsets[-1], 0, each.axis)
    by_row, products = set(rows), {e.variable for e in predictors if e.variable is not e.source}
    for node in toposort([log_joint]):
        if by_row.isdisjoint(node.inputs):
            continue
        by_row.update(node.outputs)
        # The offsets are zero, so shapes and comparisons need not see them.
        is_moved = any(e in moved for e in node.inputs) and any(map(is_real, node.outputs))
        if is_moved and node.outputs[0] not in products:
            inputs = [moved.get(each, each) for each in node.inputs]
            moved.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return moved[log_joint], offsets


def is_real(variable: Any) -> bool:
    return str(getattr(variable.type, "dtype", "")).startswith("float")


def _may_hide_curvature(op: Any) -> bool:
    """Whether an Op's gradient may have been written by hand, and be right only to first order."""
    if isinstance(op, LogSoftmax | Softmax):
        return False
    return isinstance(op, ViewOp | HasInnerGraph) or holds_user_code(op)


def _mixed(nodes: Sequence[Any], log_joint: TensorVariable) -> set[TensorVariable]:
    """The arrays whose columns are not sure to reach the same column of `log_joint` alone."""
    mixed, k = set(), log_joint.type.shape[1]
    for node in reversed(nodes):
        is_pinned = isinstance(node.op, SpecifyShape) and node.outputs[0].type.shape[-1:] == (k,)
        keeps_columns = is_pinned or isinstance(node.op, Elemwise)
        if any(is_real(e) and (e in mixed or not keeps_columns) for e in node.outputs):
            mixed.update(node.inputs)
    return mixed


def _predictor(
    node: Any, source: TensorVariable, axis: int, shape: Array, source_shape: Array
) -> Predictor | None:
    """The predictor at a node that has the rows along `axis` of its output, of this shape."""
    (output, *_), design = node.outputs, None
    numbered = pt.arange(source.size).reshape(source.shape, ndim=source.ndim)
    numbered = pt.specify_shape(numbered, source.type.shape)
    if isinstance(node.op, Elemwise):
        if source_shape[axis] != 1:
            return None
        output, shape, places = source, source_shape, pt.moveaxis(numbered, axis, 0)
    elif isinstance(node.op, Dot):
        is_left = source is node.inputs[0]
        design = node.inputs[1].T if is_left else node.inputs[0]
        places = numbered.T if is_left else numbered
        if design.ndim != 2 or axis != (len(shape) - 1 if is_left else 0):
            return None
    elif source is node.inputs[0] and (isinstance(node.op, Alloc) or _is_gather(node)):
        places = pt.moveaxis(node.op.make_node(numbered, *node.inputs[1:]).outputs[0], axis, 0)
    else:
        return None
    lengths = tuple(np.delete(shape, axis).tolist())
    return Predictor(output, source, design, places, axis, lengths, is_by_component=False)


def _is_gather(node: Any) -> bool:
    return type(node.op).__name__ in GATHERS


def only_rearranges(source: TensorVariable, vector: TensorVariable) -> bool:
    """Whether each entry of a graph of the parameter vector is simply one of the vector's."""
    names = ("DimShuffle", "Reshape", "SpecifyShape", "Subtensor", *GATHERS)
    while source.owner is not None and type(source.owner.op).__name__ in names:
        source, *indices = source.owner.inputs
        if vector in ancestors(indices):
            return False
    return source is vector
