"""Runs a graph node by node in Python. Preparing one costs far less than `pytensor.function`."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_dm.arrays import Array
from pymc_dm.backends.numpy_ops import numpy_function, with_quick_draws
from pymc_dm.backends.pytensor_private import without_inner_compile
from pymc_dm.backends.rewrites import has_inner_graph, inlined
from pymc_dm.backends.shared import storage_of

# PyTensor's store for one value: a list of length one.
Cell = list[Any]


class _Step(NamedTuple):
    run: Callable[[], Any]
    inputs: list[Cell]
    outputs: list[Cell]


class Call(NamedTuple):
    """A function that stands for many nodes. It returns new arrays."""

    function: Callable[..., list[Array]]
    inputs: Sequence[TensorVariable]
    outputs: Sequence[TensorVariable]


class Interpreter:
    """A graph as a function of arrays of exactly its inputs' types. One call at a time."""

    def __init__(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        nodes: Sequence[Any] | None = None,
        *,
        may_compile: bool = False,
    ) -> None:
        """`nodes` has the nodes and `Call`s to run in turn, if they are not the graph's own.

        If it `may_compile`, an Op that would loop in Python gets a C module of its own.
        """
        self._inputs: list[Cell] = [[None] for _ in inputs]
        cells: dict[Any, Cell] = dict(zip(inputs, self._inputs, strict=True))
        # The ids of the cells that are the same at every call.
        fixed: set[int] = set()

        def cell_of(variable: Any) -> Cell:
            if variable not in cells:
                cells[variable] = _root_cell(variable)
                if isinstance(variable, Constant):
                    fixed.add(id(cells[variable]))
            return cells[variable]

        steps: dict[Any, _Step] = {}
        self._once: list[Callable[[], Any]] = []
        varying = []
        fresh: set[TensorVariable] = set()
        for node in toposort(outputs, blockers=inputs) if nodes is None else nodes:
            given = [cell_of(each) for each in node.inputs]
            if isinstance(node, Call):
                varying.append(step := _call_step(node, given))
                cells.update(zip(node.outputs, step.outputs, strict=True))
                fresh.update(node.outputs)
                continue
            # Its outputs may be views of its inputs.
            fresh.difference_update(node.inputs)
            if (key := (node.op, *map(id, given))) not in steps:
                steps[key] = step = _step(node, given, may_compile)
                if fixed.issuperset(key[1:]):
                    fixed.update(map(id, step.outputs))
                    self._once.append(step.run)
                else:
                    varying.append(step)
            cells.update(zip(node.outputs, steps[key].outputs, strict=True))
        self._outputs = [cell_of(each) for each in outputs]
        self._steps = _with_last_uses(varying, self._outputs)
        self._copied = [i for i, e in enumerate(outputs) if e not in fresh or e in outputs[:i]]

    def __call__(self, *arguments: Any) -> list[Array]:
        results = self.values(*arguments)
        # An output can be a view of an input or of a constant.
        for place in self._copied:
            results[place] = np.array(results[place])
        return results

    def values(self, *arguments: Any) -> list[Any]:
        """The outputs themselves, which need not be arrays."""
        for run in self._once:
            run()
        self._once = []
        for cell, argument in zip(self._inputs, arguments, strict=True):
            cell[0] = argument
        for run, finished in self._steps:
            run()
            for cell in finished:
                cell[0] = None
        results = [cell[0] for cell in self._outputs]
        for cell in self._inputs:
            cell[0] = None
        return results


def _root_cell(variable: Any) -> Cell:
    if isinstance(variable, Constant):
        return [variable.data]
    if isinstance(variable, SharedVariable):
        cell: Cell = storage_of(variable)
        return cell
    raise MissingInputError(f"{variable} is needed, and is not an input.", variable=variable)


def perform(node: Any, arguments: Sequence[Any]) -> list[Any]:
    """One node's outputs, with no check of its inputs' types."""
    if (function := numpy_function(node)) is not None:
        return [function(*arguments)]
    step = _step(node, [[each] for each in arguments], may_compile=False)
    step.run()
    return [cell[0] for cell in step.outputs]


def _call_step(call: Call, inputs: list[Cell]) -> _Step:
    function = call.function
    outputs: list[Cell] = [[None] for _ in call.outputs]

    def run() -> None:
        for cell, value in zip(outputs, function(*[cell[0] for cell in inputs]), strict=True):
            cell[0] = value

    return _Step(run, inputs, outputs)


def _step(node: Any, inputs: list[Cell], may_compile: bool) -> _Step:
    outputs: list[Cell] = [[None] for _ in node.outputs]
    if (function := numpy_function(node)) is not None:
        return _Step(_runner(function, inputs, outputs[0], node.outputs[0].dtype), inputs, outputs)

    if has_inner_graph(node):
        alone = node.clone_with_new_inputs([each.type() for each in node.inputs])
        inner = Interpreter(alone.inputs, inlined(alone), may_compile=may_compile)

        def run_inner() -> None:
            values = inner.values(*[cell[0] for cell in inputs])
            for cell, value in zip(outputs, values, strict=True):
                cell[0] = value

        return _Step(run_inner, inputs, outputs)

    # An Op leaves things on the node that cannot be pickled, and the node may be the user's.
    node = node.clone()
    is_compiled = may_compile and _is_slow_in_python(node.op)
    node.op = node.op if is_compiled else with_quick_draws(without_inner_compile(node.op))
    storage = dict(zip([*node.inputs, *node.outputs], [*inputs, *outputs], strict=True))
    overwritten = [node.inputs[index] for each in node.op.destroy_map.values() for index in each]
    copies = [(storage[each], [None]) for each in dict.fromkeys(overwritten)]
    storage.update(zip(dict.fromkeys(overwritten), (spare for _, spare in copies), strict=True))
    computed = {each: [True] for each in storage}
    thunk = node.op.make_thunk(node, storage, computed, [], impl=None if is_compiled else "py")

    def run_thunk() -> None:
        for original, spare in copies:
            spare[0] = deepcopy(original[0])
        # An Op would otherwise reuse the memory of what it gave last time.
        for cell in outputs:
            cell[0] = None
        thunk()

    return _Step(run_thunk, inputs, outputs)


def _is_slow_in_python(op: Any) -> bool:
    """Whether an Op's Python is many times slower than its C."""
    if isinstance(op, Elemwise):
        return getattr(op.scalar_op, "nfunc_spec", None) is None
    return type(op).__name__ == "Scan" or getattr(op, "is_slow_in_python", False)


def _runner(
    function: Callable[..., Any], inputs: list[Cell], output: Cell, dtype_name: str
) -> Callable[[], None]:
    """Most nodes have one input or two, and gathering them would take as long as the work."""
    first, last, dtype, asarray = inputs[0], inputs[-1], np.dtype(dtype_name), np.asarray

    def of_one() -> None:
        output[0] = asarray(function(first[0]), dtype)

    def of_two() -> None:
        output[0] = asarray(function(first[0], last[0]), dtype)

    def of_many() -> None:
        output[0] = asarray(function(*[cell[0] for cell in inputs]), dtype)

    return {1: of_one, 2: of_two}.get(len(inputs), of_many)


def _with_last_uses(
    steps: list[_Step], outputs: list[Cell]
) -> list[tuple[Callable[[], Any], list[Cell]]]:
    """Each step, with the cells that it is the last to read."""
    unread = {id(cell) for step in steps for cell in step.outputs} - set(map(id, outputs))
    paired = []
    for step in reversed(steps):
        paired.append((step.run, [cell for cell in step.inputs if id(cell) in unread]))
        unread -= set(map(id, step.inputs))
    return paired[::-1]
