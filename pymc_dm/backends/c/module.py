"""Builds a graph's module, or finds it in PyTensor's compile directory, and calls its kernels."""

import hashlib
import importlib.util
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
from pytensor.link.c.cmodule import GCC_compiler, get_lib_extension
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.c.kernels import Kernel, in_order
from pymc_dm.backends.c.source import Source
from pymc_dm.backends.c.workspace import Workspace
from pymc_dm.backends.interpreter import Call, Interpreter

# Below -O2, g++ leaves wide registers dirty, which slows the C library's functions many times.
# The headers of C++17 would add a third to each compile. The last two keep each rounding as NumPy
# has it.
_FLAGS = ["-std=gnu++14", "-O2", "-g0", "-w", "-fno-fast-math", "-ffp-contract=off"]


def in_c(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Interpreter:
    """A graph as a function of arrays of exactly its inputs' types. One call at a time."""
    workspace = Workspace()
    steps = in_order(inputs, outputs, workspace)
    kernels = [each for each in steps if isinstance(each, Kernel)]
    if kernels:
        source, memory = Source(kernels, workspace), workspace.allocate()
        run = _module(source).run
        for place, (kernel, table) in enumerate(zip(kernels, source.tables, strict=True)):
            function = _caller(kernel, workspace, run, (place, memory, table))
            steps[steps.index(kernel)] = Call(function, kernel.inputs, kernel.outputs)
    return Interpreter(inputs, outputs, steps, may_compile=True)


def _caller(
    kernel: Kernel, workspace: Workspace, run: Callable[..., None], fixed: tuple[Any, ...]
) -> Callable[..., list[Array]]:
    """C takes and gives contiguous doubles, with any rows along the first axis."""
    given, made = ([workspace[each] for each in side] for side in (kernel.inputs, kernel.outputs))
    turned = [(place, each.row_axis) for place, each in enumerate(given) if each.row_axis]
    counted = next((place for place, each in enumerate(given) if each.is_by_row), None)
    shapes = [(each.is_by_row, each.rows_first.shape[each.is_by_row :]) for each in made]
    changed = [
        (place, each.row_axis, variable.dtype)
        for place, (variable, each) in enumerate(zip(kernel.outputs, made, strict=True))
        if each.row_axis or variable.dtype != "float64"
    ]
    contiguous, empty = np.ascontiguousarray, np.empty

    def call(*arguments: Array) -> list[Array]:
        arrays = list(arguments)
        for place, axis in turned:
            arrays[place] = np.moveaxis(arrays[place], axis, 0)
        rows = 0 if counted is None else len(arrays[counted])
        results = [empty((rows, *shape) if is_by_row else shape) for is_by_row, shape in shapes]
        run(*fixed, rows, *[contiguous(each, float) for each in arrays], *results)
        for place, row_axis, dtype in changed:
            with np.errstate(invalid="ignore"):
                typed = results[place].astype(dtype, copy=False)
            results[place] = np.moveaxis(typed, 0, row_axis) if row_axis else typed
        return results

    return call


def _module(source: Source) -> Any:
    flags = [*GCC_compiler.compile_args(), *_FLAGS]
    identity = "\n".join([pytensor.config.cxx, *flags, source.text])
    name = f"pymc_dm_{hashlib.sha256(identity.encode()).hexdigest()[:24]}"
    folder = Path(pytensor.config.compiledir, "pymc_dm")
    path = folder / f"{name}.{get_lib_extension()}"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        text = f'#define MODULE "{name}"\n#define MODULE_INIT PyInit_{name}\n{source.text}'
        scratch = tempfile.mkdtemp(dir=folder)
        try:
            GCC_compiler.compile_str(
                name, text, scratch, source.include_dirs, preargs=flags, py_module=False
            )
            # A file is renamed whole, so no lock is needed. Windows refuses if another process has
            # built and loaded the same one.
            with suppress(PermissionError):
                Path(scratch, path.name).replace(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification is not None
    return importlib.util.module_from_spec(specification)
