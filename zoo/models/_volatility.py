"""Users' own volatility laws."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor, own_settings
from zoo.blocks import assemble, specify
from zoo.data import MarketData
from zoo.equations import (
    POSITIVE,
    REAL,
    Formula,
    Parameter,
    PriorLike,
    Values,
    at_variances,
    choose_priors,
    constants,
    names_in,
    trace,
    typical_value,
)
from zoo.equations.factors import MU, RHO, OneFactor, elasticity
from zoo.equations.observations import Errors
from zoo.equations.steps import GENERAL_STEPS, default_step
from zoo.geometry import Hints, find_shifts, hints_for_power

type Function = Callable[[Any, Any], Any]


class Volatility:
    """A law of the variance: ``dv = drift dt + diffusion dW``, in annual, decimal units.

    Parameters
    ----------
    priors : mapping
        A prior, or a number that fixes it, for each parameter that the functions use. One whose
        prior has no negative values counts as positive, as does `sigma`. `mu` and `rho` are added.
    drift, diffusion : callable
        Functions of the variance `v` and the parameters `p`, as in ``p.kappa * (p.theta - v)``.
        They may use arithmetic and `pm.math`, and are called once, on symbols.
    premium : callable, optional
        The drift minus the risk-neutral drift. The default is none.
    name : str
        For reports.

    Examples
    --------
    >>> garch = zoo.Volatility(  # doctest: +SKIP
    ...     priors={"kappa": zoo.Prior("LogNormal", mu=1, sigma=1), "theta": 0.04, "sigma": 2.5},
    ...     drift=lambda v, p: p.kappa * (p.theta - v),
    ...     diffusion=lambda v, p: p.sigma * v,
    ... )
    """

    def __init__(
        self,
        priors: Mapping[str, PriorLike],
        drift: Function,
        diffusion: Function,
        premium: Function | None = None,
        *,
        name: str = "Stochastic-volatility model",
    ) -> None:
        for key in priors:
            if not str(key).isidentifier() or key in _RESERVED or key.startswith(("error_", "vix")):
                raise ValueError(f"A parameter cannot be named {key!r}")
        functions = {"drift": drift, "diffusion": diffusion, "premium": premium or (lambda v, p: 0)}
        names = list(dict.fromkeys(["mu", "rho", *priors]))
        self._formulas = {role: trace(each, role, names) for role, each in functions.items()}
        used = set().union(*map(names_in, self._formulas.values()))
        if unused := [key for key in priors if key not in {"mu", "rho", *used}]:
            raise ValueError(f"There is a prior for {unused[0]!r}, which no function uses")
        self._priors, self._name = dict(priors), str(name)

    def __repr__(self) -> str:
        return f"<Volatility {self._name!r} with {', '.join(self._priors)}>"


_RESERVED = {
    "v",
    "dt",
    "date",
    "step",
    "term",
    "quote",
    "quotes",
    "returns",
    "return_df",
    "intercept",
    "slope",
}


class UserLaw(OneFactor):
    """A `Volatility` as a law. It is built from plain values, so a saved fit can rebuild it."""

    name = "volatility"
    transitions: ClassVar = GENERAL_STEPS

    def __init__(self, title: str, formulas: Mapping[str, Formula], refinement: float) -> None:
        super().__init__(refinement)
        self.title, self.formulas = title, formulas
        real_world = names_in(formulas["drift"]) | names_in(formulas["diffusion"]) | {"mu", "rho"}
        self.parameters = tuple(
            Parameter(name, "", REAL, 0.0, pricing_only=name not in real_world)
            for name in sorted((real_world | names_in(formulas["premium"])) - {"v"})
        )

    def drift(self, v: Tensor, p: Values) -> Tensor:
        return at_variances(self.formulas["drift"], v, p)

    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        return at_variances(self.formulas["diffusion"], v, p)

    def premium(self, v: Tensor, p: Values) -> Tensor:
        return at_variances(self.formulas["premium"], v, p)

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        return pt.constant(-3.5, dtype="float64"), pt.constant(1.5, dtype="float64")

    def record(self) -> dict[str, Any]:
        options = {"title": self.title, "formulas": self.formulas, "refinement": self.refinement}
        return super().record() | options


def law_of(
    volatility: Volatility, refinement: float = 1.0, given: Mapping[str, PriorLike] | None = None
) -> tuple[UserLaw, Hints]:
    """The law with its priors, and what its formulas say of the posterior's shape.

    `given` has any priors that a model puts in place of the law's.
    """
    if not isinstance(volatility, Volatility):
        raise TypeError(
            f"The law must be a zoo.Volatility, such as zoo.laws.CEV, not {volatility!r}"
        )
    law = UserLaw(volatility._name, volatility._formulas, refinement)
    records = {each.name: each for each in law.parameters} | {"mu": MU, "rho": RHO}
    records |= {
        name: replace(records[name], domain=POSITIVE) for name in records.keys() & {"sigma"}
    }
    priors, typical = choose_priors(list(records.values()), volatility._priors), {}
    for name, prior in priors.items():
        typical[name], is_positive = typical_value(records[name], prior)
        domain = POSITIVE if is_positive and name not in ("mu", "rho") else records[name].domain
        records[name] = replace(records[name], prior=prior, domain=domain)
    # A shift may use only earlier parameters, and sums and products start from positive ones.
    ordered = [records[name] for name in dict.fromkeys(["mu", *volatility._priors, "rho"])]
    ordered.sort(key=lambda each: (each.name != "mu", each.domain != POSITIVE, each.pricing_only))
    law.parameters = tuple(ordered)
    power = elasticity(partial(law.diffusion, p=constants(typical)), str(typical))
    law.default_transition = default_step(power)
    used = priors | dict(given or {})
    free = [name for name in priors if not isinstance(used[name], Real)]
    return law, hints_for_power(power, find_shifts(law, typical, free))


@own_settings
def stochastic_volatility(
    data: MarketData,
    volatility: Volatility,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str = "vega",
    *,
    returns: str = "normal",
    refinement: float = 1.0,
    dt: float | None = None,
) -> pm.Model:
    """The model of `data` under any one-factor law, with leverage.

    Parameters
    ----------
    volatility : Volatility
        Your own law, or one from `zoo.laws`.
    priors : mapping, optional
        Replacements for the law's priors, and for those of the error parameters.
    data, errors, returns, dt
        As for `heston`.
    transition : {"matched", "lognormal", "euler"}, optional
        The first two keep the law's conditional mean and variance. The default is "lognormal" if
        the diffusion grows faster than v^0.75 at the law's typical parameters, and else "matched".
    refinement : float
        Over 1, the pricer's mesh is finer and wider, and slower. `fit` says if that is needed.

    Examples
    --------
    >>> model = zoo.stochastic_volatility(zoo.example("simulated"), zoo.laws.CEV)  # doctest: +SKIP
    """
    law, hints = law_of(volatility, refinement, priors)
    return assemble(specify(law, hints, data, priors, transition, errors, returns, dt))
