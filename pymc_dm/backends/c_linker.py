"""A linker that builds one C module for a whole graph.

PyTensor's default builds a module for each Op, which takes many times as long.
"""

import re
from typing import Any

from pytensor.link.c.basic import CLinker
from pytensor.link.c.op import COp
from pytensor.tensor.basic import TensorFromScalar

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


class WholeGraphLinker(CLinker):
    """PyTensor's C linker, mended for indexing and tuned for a quick build."""

    def accept(self, fgraph: Any, *args: Any, **kwargs: Any) -> Any:
        for node in fgraph.apply_nodes:
            # TensorFromScalar needs a handle too, and has no array to use in its place.
            if not isinstance(node.op, COp) or isinstance(node.op, TensorFromScalar):
                raise NotImplementedError(f"{node.op} cannot be part of a whole-graph module")
        return super().accept(fgraph, *args, **kwargs)

    def code_gen(self) -> str:
        code: str = super().code_gen()
        for pattern, replacement in _HANDLE_USES:
            code = pattern.sub(replacement, code)
        self.struct_code = code
        return code

    def compile_args(self) -> list[str]:
        # The run time is spent in exp, log and lgamma, which a higher level does not speed up.
        return ["-O1" if flag == "-O3" else flag for flag in super().compile_args()] + ["-g0"]
