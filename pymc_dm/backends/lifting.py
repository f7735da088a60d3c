"""Takes the data out of a graph, so that one compiled module serves data of any length."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorType, TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function, interpret


class Lifted(NamedTuple):
    """The parts of a graph that depend on data alone."""

    # For each part, what stands for it in terms of a new input.
    replacements: dict[TensorVariable, TensorVariable]
    inputs: list[TensorVariable]
    # Maps the data to the values of those inputs.
    evaluate: Function
    # For each input, whether it picks entries of another array.
    is_index: list[bool]


def lift(
    outputs: Sequence[TensorVariable],
    varying: Sequence[TensorVariable],
    data: dict[TensorVariable, Array],
    lengths: Collection[int],
) -> Lifted:
    """Find what does not depend on the `varying` inputs. An axis of these `lengths` may change."""
    moving, parts, indexes = set(varying), dict[TensorVariable, None](), set()
    for node in toposort(outputs, blockers=varying):
        is_array = all(isinstance(each.type, TensorType) for each in node.outputs)
        if not is_array or not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            parts.update((each, None) for each in node.inputs if each not in moving)
            if type(node.op).__name__.startswith("AdvancedSubtensor"):
                indexes.update(node.inputs[1:])
    parts.update((each, None) for each in outputs if each not in moving)
    arrays = [each for each in parts if isinstance(each.type, TensorType)]
    examples = interpret(list(data), arrays)(*data.values())

    replacements, inputs = {}, []
    for array, example in zip(arrays, examples, strict=True):
        is_constant = all(isinstance(each, Constant) for each in graph_inputs([array]))
        if is_constant and set(lengths).isdisjoint(example.shape):
            continue
        shape = [None if each in lengths else each for each in example.shape]
        dtype = {"b": "bool", "f": "float64"}.get(example.dtype.kind, "int64")
        inputs.append(pt.tensor(dtype=dtype, shape=shape))
        replacements[array] = inputs[-1]
    function = interpret(list(data), list(replacements))

    def evaluate(*values: Array) -> list[Array]:
        pairs = zip(function(*values), inputs, strict=True)
        return [np.asarray(each, own.dtype, order="C") for each, own in pairs]

    return Lifted(replacements, inputs, evaluate, [each in indexes for each in replacements])
