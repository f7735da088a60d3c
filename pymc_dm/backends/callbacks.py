"""Lets an Op with no C code, such as a Cholesky factorisation, be part of a C module."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.utils import MethodNotDefined
from pytensor.link.c.op import COp
from pytensor.link.c.type import Generic
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorType
from pytensor.tensor.basic import TensorFromScalar


class Callback(COp):
    """Calls one node's Python implementation from C. It takes that node's varying inputs."""

    params_type = Generic()

    def __init__(self, node: Apply) -> None:
        self._node = node.clone()
        self._varying = [i for i, each in enumerate(node.inputs) if not isinstance(each, Constant)]
        for name in ("view_map", "destroy_map"):
            aliases = {
                output: [self._varying.index(i) for i in inputs if i in self._varying]
                for output, inputs in getattr(node.op, name).items()
            }
            setattr(self, name, {output: inputs for output, inputs in aliases.items() if inputs})
        self.output_types = [each.type for each in node.outputs]
        self._call = self._caller()

    def make_node(self, *inputs: Any) -> Apply:
        varying = [inputs[index] for index in self._varying]
        is_passable = all(isinstance(each.type, TensorType | ScalarType) for each in varying)
        if not is_passable or not all(isinstance(o.type, TensorType) for o in self._node.outputs):
            raise NotImplementedError(f"{self._node.op} cannot be called from C")
        return Apply(self, varying, [each.type() for each in self._node.outputs])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for storage, value in zip(outputs, self._call(*inputs), strict=True):
            storage[0] = value

    def get_params(self, node: Apply) -> Callable[..., tuple[Any, ...]]:
        return self._call

    def c_code(self, node: Apply, name: str, inputs: Any, outputs: Any, sub: Any) -> str:
        formats, arguments = "", ""
        for variable, c_name in zip(node.inputs, inputs, strict=True):
            is_whole = not variable.dtype.startswith("float")
            scalar = ("L", "long long") if is_whole else ("d", "double")
            code, cast = ("O", "PyObject*") if isinstance(variable.type, TensorType) else scalar
            formats, arguments = formats + code, f"{arguments}, ({cast}){c_name}"
        stores = "".join(
            f"Py_XDECREF({each}); {each} = (PyArrayObject*)PyTuple_GET_ITEM(results, {index});"
            f"Py_INCREF({each});"
            for index, each in enumerate(outputs)
        )
        return f"""{{
            PyObject* results = PyObject_CallFunction({sub["params"]}, "({formats})"{arguments});
            if (!results) {{ {sub["fail"]} }}
            {stores}
            Py_DECREF(results);
        }}"""

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (1,)

    def _caller(self) -> Callable[..., tuple[Any, ...]]:
        node, varying = self._node, self._varying
        node.op.prepare_node(node, None, None, "py")
        fixed = [each.data if isinstance(each, Constant) else None for each in node.inputs]
        dtypes = [getattr(each.type, "dtype", None) for each in node.outputs]

        def call(*values: Any) -> tuple[Any, ...]:
            inputs, outputs = list(fixed), [[None] for _ in dtypes]
            for index, value in zip(varying, values, strict=True):
                inputs[index] = value
            node.op.perform(node, inputs, outputs)
            pairs = zip(outputs, dtypes, strict=True)
            return tuple(np.asarray(each, dtype) for (each,), dtype in pairs)

        return call


def call_back_where_needed(fgraph: Any) -> None:
    """Replace each node that a whole-graph module could not hold."""
    for node in fgraph.toposort():
        if not _has_c_code(node):
            outputs = Callback(node).make_node(*node.inputs).outputs
            fgraph.replace_all(list(zip(node.outputs, outputs, strict=True)), reason="callback")


def _has_c_code(node: Apply) -> bool:
    # TensorFromScalar reads a Python handle, which only a module's inputs have.
    if not isinstance(node.op, COp) or isinstance(node.op, TensorFromScalar):
        return False
    # An input that is used twice has one name.
    names = {each: f"V{index}" for index, each in enumerate([*node.inputs, *node.outputs])}
    inputs, outputs = ([names[each] for each in side] for side in (node.inputs, node.outputs))
    try:
        node.op.prepare_node(node, None, None, "c")
        node.op.c_code(node, "node", inputs, outputs, {"fail": "", "params": "params", "id": 0})
    except (NotImplementedError, MethodNotDefined):
        return False
    return True
