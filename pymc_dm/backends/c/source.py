"""Writes the C that is a graph's own: one step for each run of maps that share a loop."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.c.kernels import Kernel
from pymc_dm.backends.c.operations import Map
from pymc_dm.backends.c.scalars import statements
from pymc_dm.backends.c.workspace import Placed, Workspace
from pymc_dm.backends.pytensor_private import c_sources


class Source:
    """The C of one graph's module. It holds no sizes or constants, so that others can share it."""

    def __init__(self, kernels: Sequence[Kernel], workspace: Workspace) -> None:
        self._workspace = workspace
        self._reads = Counter(s for k in kernels for each in k.operations for s in each.sources)
        # The scalar Ops that have no formula of ours, by their types, with a function for each.
        self._scalars: dict[Any, tuple[str, Any]] = {}
        # The steps' names, by their bodies.
        self._steps: dict[str, str] = {}

    @property
    def text(self) -> str:
        steps = (f"STEP({name}) {{\n{body}\nreturn t;\n}}" for body, name in self._steps.items())
        return "\n".join([*self._scalar_functions(), *steps])

    @property
    def include_dirs(self) -> list[str]:
        ops = (node.op for _, node in self._scalars.values())
        return list(dict.fromkeys(_gathered(each.c_header_dirs for each in ops)))

    def add(self, maps: list[Map]) -> tuple[str, Array]:
        """Write a step. Return its name, and the (entry, operand) addresses that it reads in turn.

        It has a loop over the entries, and within that one over the rows of the block.
        """
        is_by_row = maps[0].is_by_row
        columns: list[Array] = []
        addresses: list[str] = []
        work: list[str] = []
        names: dict[Any, str] = {}

        def addressed(placed: Placed) -> str:
            name = f"a{len(columns)}"
            columns.append(placed.slots.ravel())
            read = "V* {} = (V*)(w + *t++);" if placed.is_by_row else "const V {} = splat(w[*t++]);"
            addresses.append(read.format(name))
            return f"{name}[v]" if placed.is_by_row else name

        results: dict[TensorVariable, str] = {}
        for each in maps:
            operands = []
            for variable, placed in zip(each.inputs, each.operands, strict=True):
                if placed.sources[0] in results:
                    operands.append(results[placed.sources[0]])
                else:
                    names[variable] = names.get(variable) or addressed(placed)
                    operands.append(names[variable])
            own = [f"x{len(results) + place}" for place in range(len(each.targets))]
            results.update(zip(each.targets, own, strict=True))
            work.append(self._assignment(each, operands, own))
        read_here = Counter(source for each in maps for source in each.sources)
        for variable, name in results.items():
            if self._reads[variable] == read_here[variable]:
                continue
            if is_by_row:
                work.append(f"{addressed(self._workspace[variable])} = {name};")
            else:
                columns.append(self._workspace[variable].slots.ravel())
                work.append(f"w[*t++] = {name}[0];")
        lanes = f"const int lanes = {'LANES' if is_by_row else 1};"
        inner = "for (int v = 0; v < block.vectors; v++) {" if is_by_row else "{"
        body = "\n".join(
            [lanes, "for (Index left = *t++; left--;) {", *addresses, inner, *work, "}}"]
        )
        return self._steps.setdefault(body, f"map{len(self._steps)}"), np.column_stack(columns)

    def _assignment(self, operation: Map, operands: list[str], results: list[str]) -> str:
        formula, node = operation.code
        if formula is not None:
            return f"const V {results[0]} = {formula.format(*operands)};"
        key = node.op, *(each.type for each in node.inputs)
        name, _ = self._scalars.setdefault(key, (f"scalar{len(self._scalars)}", node))
        arguments = ", ".join([*operands, *results, "lanes"])
        return f"V {', '.join(f'{each} = ZERO' for each in results)}; {name}({arguments});"

    def _scalar_functions(self) -> Iterator[str]:
        """PyTensor's own C for each of the other Ops, run on one row at a time."""
        if not self._scalars:
            return
        ops = [node.op for _, node in self._scalars.values()]
        yield "#include <Python.h>\n#include <math.h>\n#include <numpy/npy_math.h>"
        for header in dict.fromkeys(_gathered(each.c_headers for each in ops)):
            yield f"#include {header}" if header[0] in '<"' else f'#include "{header}"'
        yield from map(_guarded, dict.fromkeys(_gathered(each.c_support_code for each in ops)))
        for name, node in self._scalars.values():
            with suppress(MethodNotDefined):
                yield _guarded(node.op.c_support_code_apply(node, name))
            inputs, outputs = list(enumerate(node.inputs)), list(enumerate(node.outputs))
            arguments = [*(f"V x{i}" for i, _ in inputs), *(f"V& y{i}" for i, _ in outputs)]
            yield f"static void {name}({', '.join(arguments)}, int lanes) {{"
            yield "for (int lane = 0; lane < lanes; lane++) {"
            yield from (f"npy_{e.dtype} in{i} = x{i}[lane];" for i, e in inputs)
            yield from (f"npy_{e.dtype} out{i};" for i, e in outputs)
            yield f"{{ {statements(node, name)} }}"
            yield from (f"y{i}[lane] = out{i};" for i, _ in outputs)
            yield "}}"


def _gathered(methods: Iterable[Callable[..., Any]]) -> Iterator[str]:
    """The texts that some Ops ask for. Each gives one, several or none."""
    for method in methods:
        with suppress(MethodNotDefined):
            found = method()
            yield from filter(None, [found] if isinstance(found, str) else found)


def _guarded(text: str) -> str:
    """Several Ops can paste the same file of special functions into their support code."""
    for path in c_sources():
        source, guard = path.read_text(encoding="utf-8").strip(), f"PYMC_DM_{path.stem}"
        text = text.replace(source, f"\n#ifndef {guard}\n#define {guard}\n{source}\n#endif\n")
    return text
