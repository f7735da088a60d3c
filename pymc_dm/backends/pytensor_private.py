"""The names from PyTensor's insides that are not where its manual says, or differ by version."""

from contextlib import suppress
from copy import copy
from importlib import import_module
from pathlib import Path
from typing import Any

import pytensor


def inline_ofg_node(node: Any) -> Any:
    """The outputs of an `OpFromGraph`'s inner graph, on the node's own inputs."""
    # PyTensor 3's module, and then PyTensor 2's.
    for module in ("pytensor.compile.rewriting", "pytensor.tensor.rewriting.ofg"):
        with suppress(ImportError, AttributeError):
            return import_module(module).inline_ofg_node(node)
    raise ImportError(f"PyTensor {pytensor.__version__} has no inline_ofg_node. Upgrade pymc-dm.")


def c_sources() -> list[Path]:
    """The C files that PyTensor pastes into a module for its special functions."""
    folder = getattr(import_module("pytensor.scalar.math"), "C_CODE_PATH", None)
    return sorted(folder.glob("*.c*")) if folder else []


def without_inner_compile(op: Any) -> Any:
    """A copy of a Scan whose steps run in Python, and not as a C module for each Op."""
    if type(op).__name__ != "Scan":
        return op
    op = copy(op.clone())
    op.mode, op._fn = "FAST_COMPILE", None
    return op


def storage_of(shared: Any) -> list[Any]:
    """The list of length one that holds a shared variable's current value."""
    cell: list[Any] = shared.container.storage
    return cell
