"""Writes kernels as C, each with the table of the sizes and addresses that it reads in turn."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numpy as np
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.c.kernels import Fused, Kernel
from pymc_dm.backends.c.operations import Fold, Map, Store
from pymc_dm.backends.c.scalars import statements
from pymc_dm.backends.c.workspace import Placed, Workspace
from pymc_dm.backends.pytensor_private import c_sources


class Source:
    """The C of one module."""

    def __init__(self, kernels: Sequence[Kernel], workspace: Workspace) -> None:
        self._workspace = workspace
        self._reads = Counter(s for k in kernels for each in k.operations for s in each.sources)
        # The scalar Ops that have no formula of ours, by their types, with a function for each.
        self._scalars: dict[Any, tuple[str, Any]] = {}
        self.tables: list[Array] = []
        self.include_dirs: list[str] = []
        bodies = []
        for place, kernel in enumerate(kernels):
            self._table: list[Any] = []
            bodies.append(f"KERNEL(kernel{place}) {{\n{self._body(kernel)}\n}}")
            self.tables.append(np.concatenate([np.ravel(e) for e in self._table]).astype(np.intp))
        names = ", ".join(f"kernel{place}" for place in range(len(kernels)))
        prelude = files(__package__).joinpath("prelude.h").read_text(encoding="utf-8")
        ending = f"const Kernel KERNELS[] = {{{names}}};"
        self.text = "\n".join([prelude, *self._scalar_functions(), *bodies, ending])

    def _body(self, kernel: Kernel) -> str:
        arrays = [*kernel.inputs, *kernel.outputs]
        # The caller checks each array's size against these.
        self._table += [
            (e.is_by_row, e.slots.size) for e in map(self._workspace.__getitem__, arrays)
        ]

        def loads(*, by_row: bool) -> list[str]:
            own = (e for e in kernel.inputs if self._workspace[e].is_by_row == by_row)
            return [self._load(each, arrays.index(each), kernel) for each in own]

        def work(phase: list[Fused]) -> list[str]:
            return [self._step(each, arrays) for each in phase]

        lines = [*loads(by_row=False), *work(kernel.before)]
        if kernel.loop:
            lines += ["FOR_EACH_BLOCK {", *loads(by_row=True), *work(kernel.loop), "}"]
        return "\n".join([*lines, *work(kernel.after)])

    def _load(self, variable: TensorVariable, place: int, kernel: Kernel) -> str:
        placed = self._workspace[variable]
        slots = placed.rows_first.ravel()
        entries = np.arange(len(slots))
        if placed.is_by_row:
            # Of a wide design, the loop may need only a column or two.
            operands = (o for each in kernel.operations for o in each.operands)
            used = [each.slots.ravel() for each in operands if variable in each.sources]
            entries = np.flatnonzero(np.isin(slots, np.concatenate(used)))
        self._table += [len(slots), len(entries), np.column_stack([entries, slots[entries]])]
        return f"t = {_for('load', placed)}(w, t, arrays[{place}]{', block' * placed.is_by_row});"

    def _step(self, fused: Fused, arrays: list[TensorVariable]) -> str:
        first = fused[0]
        if isinstance(first, Store):
            (placed,) = first.operands
            self._table += [placed.slots.size, placed.rows_first]
            array = f"arrays[{arrays.index(first.variable)}]"
            return f"t = {_for('store', placed)}(w, t, {array}{', block' * placed.is_by_row});"
        if isinstance(first, Fold):
            return self._fold(first)
        return self._maps([each for each in fused if isinstance(each, Map)])

    def _fold(self, fold: Fold) -> str:
        terms = np.stack([each.slots for each in fold.operands], axis=-1)
        target = self._workspace[fold.targets[0]]
        targets = [each.slots.ravel() for each in (fold.running, target) if each is not None]
        self._table += [terms.shape[:2], np.column_stack([terms.reshape(len(terms), -1), *targets])]
        factors = ", ".join("ByRow" if each.is_by_row else "Shared" for each in fold.operands)
        name = _for("fold", target) if fold.running is None else "fold_over_rows"
        return f"t = {name}<{fold.combiner}, {factors}>(w, t{', block' * fold.is_by_row});"

    def _maps(self, maps: list[Map]) -> str:
        """A loop over the entries, and within it one over the rows of the block."""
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
        self._table += [len(columns[0]), np.column_stack(columns)]
        inner = "for (int v = 0; v < block.vectors; v++) {" if is_by_row else "{"
        return "\n".join(["for (Index left = *t++; left--;) {", *addresses, inner, *work, "}}"])

    def _assignment(self, operation: Map, operands: list[str], results: list[str]) -> str:
        formula, node = operation.code
        if formula is not None:
            return f"const V {results[0]} = {formula.format(*operands)};"
        key = node.op, *(each.type for each in node.inputs)
        name, _ = self._scalars.setdefault(key, (f"scalar{len(self._scalars)}", node))
        arguments = ", ".join([*operands, *results, "LANES" if operation.is_by_row else "1"])
        return f"V {', '.join(f'{each} = ZERO' for each in results)}; {name}({arguments});"

    def _scalar_functions(self) -> Iterator[str]:
        """PyTensor's own C for each of the other Ops, run on one row at a time."""
        if not self._scalars:
            return
        ops = [node.op for _, node in self._scalars.values()]
        self.include_dirs = list(dict.fromkeys(_gathered(each.c_header_dirs for each in ops)))
        yield "#include <numpy/npy_math.h>"
        for header in dict.fromkeys(_gathered(each.c_headers for each in ops)):
            yield f"#include {header}" if header[0] in '<"' else f'#include "{header}"'
        yield from map(_guarded, dict.fromkeys(_gathered(each.c_support_code for each in ops)))
        yield "#define lgamma remembered_lgamma"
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


def _for(action: str, placed: Placed) -> str:
    return f"{action}_by_row" if placed.is_by_row else f"{action}_once"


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
