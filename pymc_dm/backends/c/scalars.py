"""The C for one scalar Op: a formula on several rows at once, or else PyTensor's for one row."""

from typing import Any, NamedTuple

from pytensor import scalar
from pytensor.graph.utils import MethodNotDefined

from pymc_dm.backends.c.workspace import NotInCError

# These join any number of operands. True and false are the doubles 1 and 0.
_JOINED = {"Add": " + ", "Mul": " * "}
_OF_WHOLE_OR_REAL = {
    "Sub": "{0} - {1}",
    "Neg": "-{0}",
    "Sqr": "{0} * {0}",
    "Abs": "magnitude({0})",
    "Maximum": "Largest::of({0}, {1})",
    "Minimum": "Least::of({0}, {1})",
    "Clip": "{0} < {1} ? {1} : {0} > {2} ? {2} : {0}",
}
_OF_ANY = {"Switch": "{0} != ZERO ? {1} : {2}", "Second": "{1}", "Identity": "{0}", "Hold": "{0}"}
_OF_REAL = {"Cast": "{0}", "TrueDiv": "{0} / {1}", "Reciprocal": "ONE / {0}"}
# Each of these takes as long as dozens of the others.
_SLOW = {
    "Exp": "exp_of({0})",
    "Expm1": "expm1_of({0})",
    "Log": "log_of({0})",
    "Log1p": "log1p_of({0})",
    "Psi": "digamma_of({0})",
    "GammaLn": "by_lane<remembered_lgamma>({0}, lanes)",
    "Sqrt": "by_lane<square_root>({0}, lanes)",
    "Erf": "by_lane<error_function>({0}, lanes)",
    "Erfc": "by_lane<error_complement>({0}, lanes)",
    "Erfcx": "by_lane<scaled_complement>({0}, lanes)",
    "Pow": "power_of({0}, {1}, lanes)",
    "Sigmoid": "ONE / (ONE + exp_of(-{0}))",
    "Softplus": "Largest::of({0}, ZERO) + log1p_of(exp_of(-magnitude({0})))",
}
_SIGNS = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NEQ": "!="}
_TESTS = {
    **{name: f"{{0}} {sign} {{1}} ? ONE : ZERO" for name, sign in _SIGNS.items()},
    "IsNan": "{0} != {0} ? ONE : ZERO",
    "IsInf": "magnitude({0}) == ENDLESS ? ONE : ZERO",
    "AND": "{0} * {1}",
    "OR": "{0} + {1} - {0} * {1}",
    "Invert": "ONE - {0}",
}
# By the type of the output.
_FORMULAS = {
    "float64": _OF_ANY | _OF_WHOLE_OR_REAL | _OF_REAL | _SLOW,
    "int64": _OF_ANY | _OF_WHOLE_OR_REAL,
    "bool": _OF_ANY | _TESTS,
}
_COMBINERS = {"Add": "Sum", "Mul": "Product", "Maximum": "Largest", "Minimum": "Least"}
_LOGICAL_COMBINERS = {"AND": "Product", "OR": "Any"}


class ScalarCode(NamedTuple):
    """A `formula` in its operands, or else an Op on scalars of these types."""

    formula: str | None
    node: Any = None

    @property
    def is_slow(self) -> bool:
        return self.formula is None or self.formula in _SLOW.values()


def scalar_code(op: Any, dtypes: list[str], output_dtypes: list[str]) -> ScalarCode:
    name, (dtype, *_) = _name(op), output_dtypes
    if (name in _JOINED and dtype in ("float64", "int64")) or (name, dtype) == ("Mul", "bool"):
        return ScalarCode(_JOINED[name].join(f"{{{place}}}" for place in range(len(dtypes))))
    if (formula := _FORMULAS.get(dtype, {}).get(name)) is not None:
        return ScalarCode(formula)
    node = op.make_node(*(scalar.get_scalar_type(each)() for each in dtypes))
    try:
        op.prepare_node(node, None, None, "c")
        statements(node, "trial")
    except (NotImplementedError, MethodNotDefined) as error:
        raise NotInCError from error
    return ScalarCode(None, node)


def combiner(op: Any, dtype: str, output_dtype: str) -> str:
    """The name in vectors.h of what joins the terms of a reduction."""
    names = _LOGICAL_COMBINERS if output_dtype == dtype == "bool" else _COMBINERS
    if _name(op) not in names or (names is _COMBINERS and output_dtype not in ("float64", "int64")):
        raise NotInCError
    return names[_name(op)]


def statements(node: Any, name: str) -> str:
    """PyTensor's C, from the scalars in0, in1, ... to out0, out1, ... It returns on an error."""
    inputs = [f"in{place}" for place in range(len(node.inputs))]
    outputs = [f"out{place}" for place in range(len(node.outputs))]
    return str(node.op.c_code(node, name, inputs, outputs, {"fail": "return;", "id": 0}))


def _name(op: Any) -> str:
    """A user's own Op may have any name, and some versions of PyTensor add a prefix."""
    is_known = type(op).__module__.partition(".")[0] in ("pytensor", "pymc_dm")
    return type(op).__name__.removeprefix("Scalar") if is_known else ""
