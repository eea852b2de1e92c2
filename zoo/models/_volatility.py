"""Users' own volatility laws."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor, interpreted, own_settings
from zoo.blocks import FromFormulas, assemble, specify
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
from zoo.equations.dynamics import JUMP_PARAMETERS, MU, RHO, NormalJumps, OneFactor, elasticity
from zoo.equations.observations import SERIES, Errors
from zoo.equations.transitions import default_step
from zoo.models._svj import jump_shifts
from zoo.transport import Coordinate, Geometry, Reparameterisation, shifts_of

type Function = Callable[[Any, Any], Any]

_USUAL_VARIANCE, _VARIANCES = 0.03, np.geomspace(0.005, 0.16, 11)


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
    jump_rate : callable, optional
        Jumps a year in the price, as another such function. It adds `jump_mean`, `jump_sd`,
        `lam_jump` and `lam_intensity`, with the meanings and default priors of `zoo.svj`.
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
        jump_rate: Function | None = None,
        name: str = "Stochastic-volatility model",
    ) -> None:
        taken = "error_", *(each.name for each in SERIES)
        for key in priors:
            if not str(key).isidentifier() or key in _RESERVED or key.startswith(taken):
                raise ValueError(f"A parameter cannot be named {key!r}")
        functions = {"drift": drift, "diffusion": diffusion, "premium": premium or (lambda v, p: 0)}
        if jump_rate is not None:
            functions["jump_rate"] = jump_rate
        added = _added_parameters(functions)
        premia = [name for name, each in added.items() if each.pricing_only]
        names = [name for name in dict.fromkeys([*added, *priors]) if name not in premia]
        self._formulas = {role: trace(each, role, names) for role, each in functions.items()}
        used = set().union(*map(names_in, self._formulas.values()))
        if unused := [key for key in priors if key not in {*added, *used}]:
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


def _added_parameters(roles: Collection[str]) -> dict[str, Parameter]:
    """Those that a law with these functions has without asking."""
    of_jumps = JUMP_PARAMETERS if "jump_rate" in roles else ()
    return {each.name: each for each in (MU, RHO, *of_jumps)}


class VolatilityDynamics(FromFormulas, OneFactor):
    """A `Volatility` as a law. It is built from plain values, so a saved fit can rebuild it."""

    name = "volatility"

    def __init__(self, title: str, formulas: Mapping[str, Formula], refinement: float) -> None:
        FromFormulas.__init__(self, formulas)
        OneFactor.__init__(self, refinement)
        self.title = title
        added = _added_parameters(formulas)
        real_world = {name for name, each in added.items() if not each.pricing_only}
        real_world.update(*(names_in(x) for role, x in formulas.items() if role != "premium"))
        names = real_world | names_in(formulas["premium"]) | added.keys()
        self.parameters = tuple(
            Parameter(name, "", REAL, 0.0, pricing_only=name not in real_world)
            for name in sorted(names - {"v"})
        )

    def premium(self, v: Tensor, p: Values) -> Tensor:
        return at_variances(self.formulas["premium"], v, p)

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        return pt.constant(-3.5, dtype="float64"), pt.constant(1.5, dtype="float64")

    def record(self) -> dict[str, Any]:
        options = {"title": self.title, "formulas": self.formulas, "refinement": self.refinement}
        return super().record() | options


def dynamics_of(
    volatility: Volatility, refinement: float = 1.0, given: Mapping[str, PriorLike] | None = None
) -> tuple[VolatilityDynamics, Geometry]:
    """The law with its priors, and what its formulas say of the posterior's shape.

    `given` has any priors that a model puts in place of the law's.
    """
    if not isinstance(volatility, Volatility):
        raise TypeError(
            f"The law must be a zoo.Volatility, such as zoo.laws.CEV, not {volatility!r}"
        )
    dynamics = VolatilityDynamics(volatility._name, volatility._formulas, refinement)
    added = _added_parameters(dynamics.formulas)
    records = {each.name: each for each in dynamics.parameters} | added
    records |= {
        name: replace(records[name], domain=POSITIVE) for name in records.keys() & {"sigma"}
    }
    priors, typical = choose_priors(list(records.values()), volatility._priors), {}
    for name, prior in priors.items():
        typical[name], is_positive = typical_value(records[name], prior)
        domain = POSITIVE if is_positive and name not in added else records[name].domain
        records[name] = replace(records[name], prior=prior, domain=domain)
    # A shift may use only earlier parameters, and sums and products start from positive ones.
    of_jumps = [name for name, each in added.items() if each in JUMP_PARAMETERS]
    own = [name for name in volatility._priors if name not in of_jumps]
    ordered = [records[name] for name in dict.fromkeys(["mu", *own, "rho", *of_jumps])]
    ordered.sort(key=lambda each: (each.name != "mu", each.domain != POSITIVE, each.pricing_only))
    dynamics.parameters = tuple(ordered)
    power = elasticity(partial(dynamics.diffusion, p=constants(typical)), str(typical))
    dynamics.default_transition = default_step(power)
    used = priors | dict(given or {})
    free = [each for each in ordered if not isinstance(used[each.name], Real)]
    fixed = {name: float(x) for name, x in used.items() if name in typical and isinstance(x, Real)}
    shifts = _shifts(dynamics, typical | fixed, free)
    if dynamics.jumps:
        shifts = _jump_shifts(dynamics.jumps, typical) | shifts
    return dynamics, Geometry.for_power(power, shifts)


def _shifts(
    dynamics: VolatilityDynamics, typical: Mapping[str, float], free: list[Parameter]
) -> dict[str, Reparameterisation]:
    """Options fix the risk-neutral drift and the diffusion as functions of the variance."""
    v, usual = pt.constant(_VARIANCES), vars(constants(typical))

    def figures(p: Values) -> Tensor:
        p = Values(**usual | vars(p))
        # As a share of v, the drift has much the same size at each variance.
        drift = (dynamics.drift(v, p) - dynamics.premium(v, p)) / v
        return pt.concatenate([drift, pt.log(dynamics.diffusion(v, p))])

    if not np.isfinite(interpreted([], [figures(Values())])()[0]).all():
        raise ValueError(f"The law is not finite at its priors' typical values, {dict(typical)}")
    coordinates = [Coordinate(each, each.domain, typical[each.name]) for each in free]
    return _term_powers(dynamics, typical, free) | (shifts_of(figures, coordinates) if free else {})


def _term_powers(
    dynamics: VolatilityDynamics, typical: Mapping[str, float], free: list[Parameter]
) -> dict[str, Reparameterisation]:
    """If the diffusion is a sum, options fix the total, and any one term may all but vanish."""
    powers, v = {}, pt.constant(np.full(3, _USUAL_VARIANCE))
    for name in (each.name for each in free if each.positive):
        p = constants({**typical, name: typical[name] * np.array([0, 1e-3, 2e-3])})
        rest, *small = interpreted([], [pt.log(dynamics.diffusion(v, p))])()[0]
        if np.isfinite(rest) and rest < small[0] < small[1]:
            powers[name] = round(float(np.log2((small[1] - rest) / (small[0] - rest))))
    # The last term makes up the total.
    wide = [name for name in powers if powers[name] > 0][:-1]
    return {name: Reparameterisation(power=powers[name], leads=True, is_wide=True) for name in wide}


def _jump_shifts(jumps: NormalJumps, typical: Mapping[str, float]) -> dict[str, Reparameterisation]:
    """Those of the built-in jumps that the rate is most like: constant, or in proportion to v."""
    variances = _USUAL_VARIANCE * np.array([1, 2, 0.1, 10])
    rates = interpreted([], [jumps.rate(pt.constant(variances), constants(typical))])()[0]
    if not (rates >= 0).all():
        raise ValueError(
            f"jump_rate is {rates.min():.3g} at v = {variances[rates.argmin()]:g} and the priors' "
            f"typical values, {dict(typical)}. It must not be negative."
        )
    is_constant = rates[1] < 1.5 * rates[0]

    def intensity(p: Values) -> Tensor:
        rate = jumps.rate(pt.constant(variances[:1]), p)[0] + 1e-3  # its log must exist
        return rate if is_constant else rate / _USUAL_VARIANCE

    return jump_shifts(intensity, is_constant)


@own_settings
def stochastic_volatility(
    data: MarketData,
    volatility: Volatility,
    priors: Mapping[str, PriorLike] | None = None,
    transition: str | None = None,
    errors: Errors | str | None = None,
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
    dynamics, geometry = dynamics_of(volatility, refinement, priors)
    return assemble(specify(dynamics, geometry, data, priors, transition, errors, returns, dt))
