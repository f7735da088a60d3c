"""Chooses a backend and compiles graphs for it."""

import threading
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.c.exceptions import CompileError
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.c.module import in_c
from pymc_dm.backends.cache import cached
from pymc_dm.backends.interpreter import Interpreter
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.backends.rewrites import FOR_C, FOR_NUMBA, FOR_NUMPY
from pymc_dm.backends.shared import storage_of
from pymc_dm.backends.structure import Structure
from pymc_dm.errors import warn

Function = Callable[..., list[Array]]

BACKENDS = ("auto", "c", "numba", "python")


@builds_graphs
def compile_for(
    backend: str, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> tuple[Function, str]:
    """Compile a graph that is called many times; also return the backend that was used.

    The function does not check its arguments: they must be arrays of exactly the inputs' types.
    """
    if backend == "numba":
        return _shared(_compile_numba, inputs, outputs), backend
    if backend != "python":
        try:
            return _shared(_compile_c, inputs, outputs), "c"
        except CompileError as error:
            cause = "cannot build a Python module" if pytensor.config.cxx else "was not found"
            problem = f"A C++ compiler {cause}"
            remedy = "Install g++ (or clang++) and the Python headers"
            if backend == "c":
                raise RuntimeError(f"{problem}. {remedy}, or pass backend='python'.") from error
            warn(
                f"{problem}, so the fit runs in Python, which is much slower. {remedy}, "
                "or pass backend='numba' or backend='python'.",
                UserWarning,
            )
    return _shared(in_numpy, inputs, outputs), "python"


@builds_graphs
def interpret(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], *, copies: bool = True
) -> Function:
    """Prepare a graph that is called a few times, and so is not worth rewriting or compiling.

    Without `copies`, an output may share its memory with an input or a constant.
    """
    interpreter, dtypes = Interpreter(inputs, outputs), [each.dtype for each in inputs]
    function = interpreter if copies else interpreter.values

    def call(*arguments: Any) -> list[Array]:
        typed = [np.asarray(*each) for each in zip(arguments, dtypes, strict=True)]
        with np.errstate(all="ignore"):
            return function(*typed)

    return call


def _shared(
    compiler: Callable[..., Function],
    inputs: Sequence[TensorVariable],
    outputs: Sequence[TensorVariable],
) -> Function:
    """The function of any equal graph. Each pm.Data is an argument, so that it can differ."""
    roots = [each for each in graph_inputs(outputs, blockers=inputs) if each not in inputs]
    data = [each for each in roots if isinstance(each, SharedVariable)]

    def build() -> tuple[Function, threading.Lock]:
        # A constant can share its memory with an array that the user goes on to change.
        own = {each: each.type() for each in data} | {
            each: type(each)(each.type, each.data.copy())
            for each in roots
            if isinstance(each, Constant) and isinstance(each.data, np.ndarray)
        }
        graphs = graph_replace(list(outputs), own)
        return compiler([*inputs, *map(own.get, data)], graphs), threading.Lock()

    structure = Structure().of_function([*inputs, *data], outputs)
    function, lock = cached((compiler.__name__, pytensor.config.cxx, structure), build)
    cells = [storage_of(each) for each in data]

    def call(*arguments: Any) -> list[Array]:
        # A compiled function has one store for its arguments, and may have several owners.
        with lock:
            return function(*arguments, *map(itemgetter(0), cells))

    return call


def _compile_numba(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Function:
    with np.errstate(all="ignore"):
        function: Function = pytensor.function(
            list(inputs),
            list(outputs),
            mode=Mode("numba", FOR_NUMBA),
            on_unused_input="ignore",
            accept_inplace=True,
            trust_input=True,
        )
    return function


def _compile_c(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Function:
    if not pytensor.config.cxx:
        raise CompileError("PyTensor has no C++ compiler.")
    return in_c(inputs, _rewritten(outputs, FOR_C))


@builds_graphs
def in_numpy(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Function:
    """Rewrite a graph, and run it node by node. It takes arrays of exactly the inputs' types."""
    return Interpreter(inputs, _rewritten(outputs, FOR_NUMPY))


def _rewritten(outputs: Sequence[TensorVariable], query: Any) -> list[TensorVariable]:
    with np.errstate(all="ignore"):
        graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
        optdb.query(query).rewrite(graph)
    return list(graph.outputs)
