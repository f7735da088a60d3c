"""A linker that builds one C module for a whole graph.

PyTensor's default builds a module for each Op, which takes many times as long.
"""

import re
import subprocess
from functools import cache
from typing import Any

import pytensor
from pytensor.link.c.basic import CLinker

from pymc_dm.backends.callbacks import Callback, call_back_where_needed
from pymc_dm.backends.pytensor_private import c_sources

# The indexing Ops read an array `V3` through its Python handle `py_V3`. In a whole-graph module
# only inputs have a handle, so these uses are pointed at the array itself.
_HANDLE_USES = [
    (re.compile(r"(PyArray_FromAny\(|\(PyObject\*\)zview, )py_(V\d+)\b"), r"\1(PyObject*)\2"),
    (
        re.compile(
            r"Py_INCREF\(py_(V\d+)\);\s*PyArray_SetBaseObject\(xview, py_\1\);\s*assert\(.*\);"
        ),
        r"Py_INCREF(\1); PyArray_SetBaseObject(xview, (PyObject*)\1);",
    ),
]
# Most terms of a mixture underflow, which the library reports by a very slow multiplication.
_QUICK_EXP = """
#include <math.h>
static inline double pymc_dm_exp(double x) { return x < -745.2 ? 0 : exp(x); }
"""
# The same factorials are needed in every pass over counts.
_QUICK_LGAMMA = """
static inline double pymc_dm_lgamma(double x) {
    static double known[1024];
    if (!(x >= 1 && x < 1024 && x == (int)x)) return lgamma(x);
    if (x > 2 && known[(int)x] == 0) known[(int)x] = lgamma(x);
    return known[(int)x];
}
"""
_SLOW_CALL = re.compile(r"\b(exp|lgamma)\((?=\(npy_float64\))")


class WholeGraphLinker(CLinker):
    """PyTensor's C linker, mended for indexing and tuned for a quick build."""

    def accept(self, fgraph: Any, *args: Any, **kwargs: Any) -> Any:
        call_back_where_needed(fgraph)
        return super().accept(fgraph, *args, **kwargs)

    def cmodule_key(self) -> Any:
        # A callback's C code is the same whatever it calls, and the key has to be pickled.
        if (key := super().cmodule_key()) is None:
            return None
        version, signature = key
        return version, tuple(
            ("Callback", *each[0].output_types, *each[1:]) if _is_callback(each) else each
            for each in signature
        )

    def code_gen(self) -> str:
        code: str = super().code_gen()
        for pattern, replacement in _HANDLE_USES:
            code = pattern.sub(replacement, code)
        self.struct_code = code = _SLOW_CALL.sub(r"pymc_dm_\1(", code)
        return code

    def support_code(self) -> list[str]:
        # A fused Op can join these into one text, and PyTensor drops only whole texts that repeat.
        texts: list[str] = super().support_code()
        for path in c_sources():
            source, guard = path.read_text(encoding="utf-8").strip(), f"PYMC_DM_{path.stem}"
            guarded = f"\n#ifndef {guard}\n#define {guard}\n{source}\n#endif\n"
            texts = [each and each.replace(source, guarded) for each in texts]
        return [_QUICK_EXP + _QUICK_LGAMMA, *texts]

    def compile_args(self) -> list[str]:
        # The run time is spent in exp, log and lgamma, which a higher level does not speed up.
        flags = ["-O1" if flag == "-O3" else flag for flag in super().compile_args()] + ["-g0"]
        # Each Op is a block inside the last, and clang stops at a depth of 256.
        return flags + ["-fbracket-depth=4096"] * _is_clang(pytensor.config.cxx)


def _is_callback(entry: Any) -> bool:
    return isinstance(entry, tuple) and bool(entry) and isinstance(entry[0], Callback)


@cache
def _is_clang(compiler: str) -> bool:
    """On a Mac it also answers to the name g++."""
    try:
        found = subprocess.run([compiler, "--version"], capture_output=True, text=True, check=False)
    except OSError:
        return False
    return "clang" in found.stdout
