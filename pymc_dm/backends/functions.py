"""Chooses a backend and compiles graphs for it."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.c.exceptions import CompileError
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise

from pymc_dm.arrays import Array
from pymc_dm.backends.c_linker import WholeGraphLinker
from pymc_dm.backends.numpy_linker import NumpyLinker
from pymc_dm.errors import warn

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ImportError:
    # PyTensor 2.
    from pytensor.tensor.rewriting.ofg import inline_ofg_node

Function = Callable[..., list[Array]]

BACKENDS = ("auto", "c", "numba", "python")


@node_rewriter([OpFromGraph, Blockwise])
def _inline(fgraph: Any, node: Any) -> Any:
    """Left whole, an inner graph would be compiled by itself, in PyTensor's default mode."""
    if isinstance(node.op, OpFromGraph):
        return inline_ofg_node(node)
    if not isinstance(node.op.core_op, OpFromGraph):
        return None
    core = node.op.core_op.make_node(*(each.type() for each in node.op.core_op.inner_inputs))
    return vectorize_graph(inline_ofg_node(core), dict(zip(core.inputs, node.inputs, strict=True)))


# These graphs need no BLAS, and looking for one is slow and warns on a pip install.
_WITHOUT_BLAS = RewriteDatabaseQuery(["fast_run"], exclude=["BlasOpt", "c_blas", "local_usmm"])
# Before the other rewrites, and again before fusion.
_WITHOUT_BLAS = _WITHOUT_BLAS.register(*((dfs_rewriter(_inline), at) for at in (0.05, 1.9)))
# A fused Op runs element by element in Python, where separate ones run in NumPy.
_FOR_NUMPY = _WITHOUT_BLAS.excluding("fusion", "inplace")

# PyTensor's rewriting changes global state while it runs.
_COMPILING = threading.RLock()


def compile_for(
    backend: str, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> tuple[Function, str]:
    """Compile a graph that is called many times; also return the backend that was used.

    The function does not check its arguments: they must be arrays of exactly the inputs' types.
    """
    if backend == "numba":
        return _compile(inputs, outputs, Mode("numba", _WITHOUT_BLAS.including("numba"))), backend
    if backend != "python":
        try:
            return _compile_c(inputs, outputs), "c"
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
    return _compile(inputs, outputs, Mode(NumpyLinker(), _FOR_NUMPY)), "python"


def interpret(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Function:
    """Prepare a graph that is called a few times, and so is not worth rewriting or compiling."""
    function = _compile(inputs, outputs, Mode("py", "merge"))

    def call(*arguments: Any) -> list[Array]:
        typed = [np.asarray(a, dtype=i.dtype) for a, i in zip(arguments, inputs, strict=True)]
        with np.errstate(all="ignore"):
            return [np.asarray(output) for output in function(*typed)]

    return call


def _compile_c(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Function:
    if not pytensor.config.cxx:
        raise CompileError("PyTensor has no C++ compiler.")
    try:
        return _compile(inputs, outputs, Mode(WholeGraphLinker(), _WITHOUT_BLAS))
    except (NotImplementedError, CompileError):
        # Some Op cannot share a module: build a module for each Op.
        return _compile(inputs, outputs, Mode("cvm", _WITHOUT_BLAS))


def _compile(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], mode: Mode
) -> Function:
    with _COMPILING, np.errstate(all="ignore"):
        function: Function = pytensor.function(
            list(inputs),
            list(outputs),
            mode=mode,
            on_unused_input="ignore",
            accept_inplace=True,
            trust_input=True,
        )
    return function
