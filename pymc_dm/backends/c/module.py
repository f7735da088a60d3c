"""Builds a graph's module, or finds it in PyTensor's compile directory, and calls its kernels."""

import ctypes
import hashlib
import importlib.util
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
from pytensor.link.c.cmodule import GCC_compiler, get_lib_extension
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.c.kernels import Kernel, in_order
from pymc_dm.backends.c.program import Program
from pymc_dm.backends.c.source import Source
from pymc_dm.backends.c.workspace import Placed, Workspace
from pymc_dm.backends.interpreter import Call, Interpreter

# Below -O2, g++ leaves wide registers dirty, which slows the C library's functions many times.
# The headers of C++17 would add a third to each compile. The last two keep each rounding as NumPy
# has it.
_FLAGS = ["-std=gnu++14", "-O2", "-g0", "-w", "-fno-fast-math", "-ffp-contract=off"]


def in_c(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Interpreter:
    """A graph as a function of arrays of exactly its inputs' types. One call at a time."""
    workspace = Workspace()
    steps = in_order(inputs, outputs, workspace)
    if kernels := [each for each in steps if isinstance(each, Kernel)]:
        source = Source(kernels, workspace)
        programs = [Program(each, workspace, source) for each in kernels]
        runtime = _built(_text_of("runtime.h"), [])
        libraries = [ctypes.CDLL(e) for e in (runtime, _built(source.text, source.include_dirs))]

        def address_of(name: str) -> int:
            function = next(getattr(each, name) for each in libraries if hasattr(each, name))
            return ctypes.cast(function, ctypes.c_void_p).value or 0

        run, memory = _imported(runtime).run, workspace.allocate()
        for kernel, program in zip(kernels, programs, strict=True):
            function = _caller(kernel, workspace, partial(run, memory, program.table(address_of)))
            steps[steps.index(kernel)] = Call(function, kernel.inputs, kernel.outputs)
    return Interpreter(inputs, outputs, steps, may_compile=True)


def _caller(
    kernel: Kernel, workspace: Workspace, run: Callable[..., None]
) -> Callable[..., list[Array]]:
    """C takes and gives doubles, in any layout.

    A result's rows lie next to each other, since NumPy is many times slower along short runs.
    """
    given, made = ([workspace[each] for each in side] for side in (kernel.inputs, kernel.outputs))
    row_axes = [(place, each.row_axis) for place, each in enumerate(given) if each.is_by_row]
    counted, row_axis = row_axes[0] if row_axes else (0, None)
    makers = list(map(_maker, made))
    cast = [(place, e.dtype) for place, e in enumerate(kernel.outputs) if e.dtype != "float64"]

    def call(*arguments: Array) -> list[Array]:
        rows = 0 if row_axis is None else arguments[counted].shape[row_axis]
        results = [make(rows) for make in makers]
        run(rows, *[np.asarray(each, float) for each in arguments], *results)
        for place, dtype in cast:
            with np.errstate(invalid="ignore"):
                results[place] = results[place].astype(dtype)
        return results

    return call


def _maker(placed: Placed) -> Callable[[int], Array]:
    """A function from the number of rows to an empty result."""
    shape, axis = placed.slots.shape, placed.row_axis
    if axis is None:
        return lambda rows: np.empty(shape)
    before, after = shape[:axis], shape[axis + 1 :]
    return lambda rows: np.empty((*before, rows, *after), order="C" if axis else "F")


def _built(text: str, include_dirs: list[str]) -> str:
    """The path of a library with this C, which is compiled unless it has been before."""
    flags, text = [*GCC_compiler.compile_args(), *_FLAGS], _text_of("vectors.h") + text
    identity = "\n".join([pytensor.config.cxx, *flags, text])
    name = f"pymc_dm_{hashlib.sha256(identity.encode()).hexdigest()[:24]}"
    folder = Path(pytensor.config.compiledir, "pymc_dm")
    path = folder / f"{name}.{get_lib_extension()}"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.mkdtemp(dir=folder)
        try:
            GCC_compiler.compile_str(
                name, text, scratch, include_dirs, preargs=flags, py_module=False
            )
            # A file is renamed whole, so no lock is needed. Windows refuses if another process has
            # built and loaded the same one.
            with suppress(PermissionError):
                Path(scratch, path.name).replace(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    return str(path)


def _text_of(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _imported(path: str) -> Any:
    specification = importlib.util.spec_from_file_location("runtime", path)
    assert specification is not None
    return importlib.util.module_from_spec(specification)
