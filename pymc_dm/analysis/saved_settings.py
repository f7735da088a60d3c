"""Rebuilds the divergence and the density option that a result names, without running its text."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_dm.density.choice import DensityOption
from pymc_dm.density.options import KDE, DiscreteKernel
from pymc_dm.divergences.base import Divergence
from pymc_dm.divergences.resolve import as_divergence, name_of

_NUMPY_NUMBERS = {"np.float64": np.float64, "np.int64": np.int64}


def divergences_named(text: str) -> list[Divergence]:
    """Each divergence with this name or repr. A notebook can define one class several times."""
    if text.isidentifier():
        with suppress(ValueError):
            return [as_divergence(text)]
    found = []
    if (call := _parsed(text)) is not None:
        name, arguments, keywords = call
        for cls in dict.fromkeys(_subclasses(Divergence)):
            if cls.__name__ == name:
                with suppress(TypeError, ValueError):
                    found.append(cls(*arguments, **keywords))
    found = [each for each in found if name_of(each) == text]
    if not found:
        raise ValueError(
            f"This result was fitted with the divergence {text}, which cannot be rebuilt. Define "
            "or import that dm.Divergence subclass first. Its repr must be a call that makes it, "
            "with plain numbers or strings as arguments."
        )
    return found


def density_named(text: str) -> DensityOption:
    """The option that gives the density estimate with this name."""
    if text == "empirical":
        return text
    name, arguments, keywords = _parsed(text) or ("", [], {})
    for cls in (KDE, DiscreteKernel):
        if cls.__name__ == name:
            return cls(*arguments, **keywords)
    raise ValueError(f"This result names a density estimate that is not known: {text!r}.")


def _parsed(text: str) -> tuple[str, list[Any], dict[str, Any]] | None:
    """The name and arguments of a call with literal arguments, or None for any other text."""
    with suppress(SyntaxError, ValueError):
        call = ast.parse(text, mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            keywords = {str(each.arg): _literal(each.value) for each in call.keywords}
            return call.func.id, [_literal(each) for each in call.args], keywords
    return None


def _literal(node: ast.expr) -> Any:
    # NumPy writes its numbers as calls.
    if isinstance(node, ast.Call) and len(node.args) == 1:
        kind = _NUMPY_NUMBERS.get(ast.unparse(node.func))
        if kind is not None:
            return kind(ast.literal_eval(node.args[0]))
    return ast.literal_eval(node)


def _subclasses(cls: type[Any]) -> Iterator[type[Any]]:
    """The newest first."""
    for each in reversed(cls.__subclasses__()):
        yield each
        yield from _subclasses(each)
