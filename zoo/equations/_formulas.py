"""A user's formulas as plain nested lists, which a saved fit can hold without holding code.

A formula is a number, the name of a parameter or "v", or ``[operation, *formulas]``.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Constant

from zoo.backend import Elemwise, Tensor, own_settings, unbroadcast
from zoo.equations._priors import Values

type Formula = float | str | list[Any]

_BY_ARITY = {
    1: "neg reciprocal sqr sqrt abs exp expm1 log log1p sigmoid softplus sin cos tanh arctan erf "
    "erfc gammaln",
    2: "add sub mul true_div pow maximum minimum lt le gt ge eq neq",
    3: "clip switch",
}
_OPERATIONS = {name: getattr(pt, name) for names in _BY_ARITY.values() for name in names.split()}
_BY_SCALAR_OP = {
    type(_OPERATIONS[name](*[pt.dscalar()] * arity).owner.op.scalar_op): name
    for arity, names in _BY_ARITY.items()
    for name in names.split()
}


@own_settings
def trace(function: Callable[[Any, Any], Any], role: str, names: Iterable[str]) -> Formula:
    """Call ``function(v, p)`` on symbols and write down what it computes."""
    v, p = pt.dscalar("v"), Values(**{name: pt.dscalar(name) for name in names})
    try:
        result = call_on_symbols(function, role, "(v, p)", v, p)
    except AttributeError as error:
        raise ValueError(f"In the {role}: {error}") from error
    symbols = [v, *vars(p).values()]
    return write_formula(result, role, lambda x: x.name if x in symbols else None)


def call_on_symbols(function: Callable[..., Any], role: str, wanted: str, *symbols: Any) -> Tensor:
    """A user's function on tensors, with a clear error if it cannot take them."""
    try:
        return pt.as_tensor_variable(function(*symbols))
    except (TypeError, ValueError, NotImplementedError) as error:
        advice = (
            "that uses arithmetic and pm.math, such as pm.math.sqrt or pm.math.maximum, and not "
            "`math` or `if`, nor NumPy"
        )
        if "positional argument" in str(error):
            advice = "alone"
        raise ValueError(
            f"The {role} must be a function of {wanted} {advice}. It raised: {error}"
        ) from error


def write_formula(tensor: Tensor, role: str, name_of: Callable[[Tensor], str | None]) -> Formula:
    """What a tensor computes from those parts of it that have a name."""
    tensor = unbroadcast(tensor)
    if tensor.ndim == 0 and isinstance(tensor, Constant):
        return float(tensor.data)
    if name := name_of(tensor):
        return name
    if not (operation := operation_of(tensor)):
        op = tensor.owner.op if tensor.owner else tensor
        raise ValueError(f"The {role} uses {op}. It may use only: {', '.join(_OPERATIONS)}.")
    return [operation, *(write_formula(x, role, name_of) for x in tensor.owner.inputs)]


def operation_of(tensor: Tensor) -> str | None:
    """The name of the last step that computes a tensor, if a formula may have it."""
    op = tensor.owner and tensor.owner.op
    if not isinstance(op, Elemwise):
        return None
    logic = {"AND": "minimum", "OR": "maximum"} if tensor.dtype == "bool" else {}
    return _BY_SCALAR_OP.get(type(op.scalar_op)) or logic.get(type(op.scalar_op).__name__)


def evaluate(formula: Formula, symbols: Mapping[str, Tensor]) -> Tensor:
    """The formula at the given tensors."""
    if isinstance(formula, str):
        return symbols[formula]
    if not isinstance(formula, list):
        return pt.constant(float(formula), dtype="float64")
    name, *arguments = formula
    if name not in _OPERATIONS:
        raise ValueError(f"The law uses an unknown operation, {name!r}")
    return _OPERATIONS[name](*(evaluate(argument, symbols) for argument in arguments))


def at_variances(formula: Formula, v: Tensor, p: Values) -> Tensor:
    """The formula's value at each v, even if it does not depend on v."""
    value = evaluate(formula, vars(p) | {"v": v})
    return value if value.ndim >= v.ndim else value + pt.zeros_like(v)


def names_in(formula: Formula) -> set[str]:
    """The symbols that the formula mentions."""
    if isinstance(formula, list):
        return reduce(set.union, map(names_in, formula[1:]), set())
    return {formula} if isinstance(formula, str) else set()
