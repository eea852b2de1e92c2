"""The law of a model that a user wrote from the blocks, as plain values that a saved fit can hold.

Its formulas mention *terms*: the user's tensors that do not depend on the variance. A fit records
the draws of those, and its tools then treat them as they do the zoo's parameters.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import pytensor.tensor as pt

from zoo import ops
from zoo.backend import INDEXING, Tensor, depends_on
from zoo.equations import (
    Formula,
    Values,
    at_variances,
    call_on_symbols,
    evaluate,
    write_formula,
)
from zoo.equations.dynamics import Contracts, Dynamics, NormalJumps, Unrecorded
from zoo.equations.transitions import GENERAL_STEPS
from zoo.ops import pricer_calls

_PRICERS: dict[str, Any] = {
    x.__name__: x for x in (ops.black, ops.heston, ops.svj, ops.svcj, ops.one_factor)
}
_FUNCTIONS = ("drift", "diffusion", "jump_rate")  # a pricer's functions of the variance


class Terms(dict[str, Tensor]):
    """A model's terms, by name."""

    def formula(
        self, tensor: Tensor, role: str, is_v: Callable[[Tensor], bool], moving: Tensor
    ) -> Formula:
        """A tensor as a formula, whose new terms are added. All that uses `moving` is spelt out."""

        def name_of(part: Tensor) -> str | None:
            if is_v(part):
                return "v"
            if depends_on(part, [moving]):
                return None
            name = next((x for x, known in self.items() if known is part), f"term{len(self)}")
            self[name] = part
            return name

        return write_formula(tensor, role, name_of)

    def trace(self, function: Any, role: str) -> Formula:
        """A user's function of the variance, or a tensor that does not use it, as a formula."""
        v = pt.dscalar("v")
        tensor = call_on_symbols(
            function if callable(function) else lambda _: function, role, "v", v
        )
        return self.formula(tensor, role, lambda x: x is v, v)

    def pricer(self, price: Tensor, path: Tensor) -> dict[str, Any] | None:
        """How a price was computed from the path, if by one call of `zoo.ops` on formulas."""
        if len(calls := pricer_calls(price)) != 1:
            return None

        def is_v(part: Tensor) -> bool:
            return bool(
                part.owner and isinstance(part.owner.op, INDEXING) and path in part.owner.inputs
            )

        try:
            arguments = {
                name: self.trace(x, name) if callable(x) else self.formula(x, name, is_v, path)
                for name, x in calls[0].law.items()
            }
        except ValueError:
            return None
        return {"name": calls[0].name, "law": arguments, "options": calls[0].options}


class FromFormulas(Dynamics):
    """Dynamics from the formulas "drift", "diffusion" and perhaps "jump_rate"."""

    transitions: ClassVar = GENERAL_STEPS

    def __init__(self, formulas: Mapping[str, Formula]) -> None:
        self.formulas = formulas
        if "jump_rate" in formulas:
            self.jumps = NormalJumps(partial(at_variances, formulas["jump_rate"]))

    def drift(self, v: Tensor, p: Values) -> Tensor:
        return at_variances(self.formulas["drift"], v, p)

    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        return at_variances(self.formulas["diffusion"], v, p)


class WrittenDynamics(FromFormulas):
    """Those of a hand-written model, whose `pricer` is a result of `Terms.pricer`."""

    name, title = "written", "Hand-written model"
    parameters = extras = ()

    def __init__(
        self, formulas: Mapping[str, Formula], pricer: dict[str, Any] | None = None
    ) -> None:
        super().__init__(formulas)
        self.pricer = pricer

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        return p.start_mean, p.start_sd

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        if not self.pricer or self.pricer["name"] not in _PRICERS:
            raise Unrecorded(
                "This fit cannot price other options. For that, the prices given to "
                "zoo.blocks.quotes must be one call of zoo.ops (not two_factor), at each quote's "
                "own variance, with parameters that are the same for all quotes of one date."
            )
        arguments = {
            name: partial(at_variances, x, p=p)
            if name in _FUNCTIONS
            else evaluate(x, vars(p) | {"v": v})
            for name, x in self.pricer["law"].items()
        }
        k, price = contracts.log_moneyness, _PRICERS[self.pricer["name"]]
        return price(
            1.0, pt.exp(k), contracts.maturity, call=k >= 0, **arguments, **self.pricer["options"]
        )

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        raise Unrecorded("A model written from the blocks has no volatility index of the zoo's.")

    def more_accurate(self) -> tuple[Dynamics, str] | None:
        if not self.pricer or "refinement" not in (options := self.pricer["options"]):
            return None
        finer = self.pricer | {
            "options": options | {"refinement": min(2 * options["refinement"], 8)}
        }
        advice = f"Give zoo.ops.one_factor refinement={1.5 * options['refinement']:g}."
        return WrittenDynamics(self.formulas, finer), advice

    def record(self) -> dict[str, Any]:
        return super().record() | {"formulas": self.formulas, "pricer": self.pricer}
