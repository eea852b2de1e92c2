"""Finding, for a user's law, the shifts that the built-in laws have as hints.

Options fix the risk-neutral drift and the diffusion as functions, and not the parameters in their
formulas. So as many coordinates as possible are made figures of those two functions. The others
then move no price, and the thin curved ridges along them become straight. Three kinds are found,
all from the formulas' values:

- A parameter in which the drift is linear, as a risk premium is, becomes the whole drift's
  coefficient on the same function of v. For Heston's law that is ``kappa + lam``.
- Of what is left of the drift, products of positive parameters: ``kappa theta``.
- The diffusion's last parameter becomes the log of the diffusion at a usual variance. If the
  diffusion is a sum, the other parameters follow the size of its earlier terms.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor, depends_on, interpreted
from zoo.equations import POSITIVE, REAL, Parameter, Values, constants
from zoo.equations.dynamics import OneFactor
from zoo.transport._coordinates import Hint

_VARIANCES = np.geomspace(0.005, 0.16, 11)
_USUAL = 5  # its place among them
_EXACT = 1e-5  # a relation that holds to this share is taken as an identity

type Point = dict[str, float]
type Powers = tuple[tuple[str, float], ...]
type Curve = Callable[[Point], np.ndarray]


@dataclass(frozen=True)
class _Product:
    """A product of powers of positive parameters, or its log."""

    powers: Powers
    log: bool = False

    def __call__(self, p: Values) -> Tensor:
        logs = pt.add(0.0, *(power * pt.log(getattr(p, name)) for name, power in self.powers))
        return logs if self.log else pt.exp(logs)


@dataclass(frozen=True)
class _DriftShare:
    """A weighted sum of the risk-neutral drift without its `linear` terms, over a product."""

    law: OneFactor = field(repr=False)
    linear: tuple[str, ...]
    weights: tuple[float, ...]
    over: _Product

    def __call__(self, p: Values) -> Tensor:
        rest = Values(**vars(p) | vars(constants(dict.fromkeys(self.linear, 0.0))))
        drift = _priced_drift(self.law, pt.constant(_VARIANCES), rest)
        return (drift * np.array(self.weights)).sum() / self.over(p)


@dataclass(frozen=True)
class _DiffusionShare:
    """The log of the usual diffusion with one parameter `held`, over that parameter's effect."""

    law: OneFactor = field(repr=False)
    held: tuple[str, float]
    effect: float

    def __call__(self, p: Values) -> Tensor:
        rest = Values(**vars(p) | vars(constants(dict([self.held]))))
        usual = pt.constant(_VARIANCES[_USUAL])
        return pt.log(self.law.diffusion(usual, rest)) / self.effect


@dataclass(frozen=True)
class _Holding:
    """A shift with some parameters held at fixed values."""

    shift: Callable[[Values], Tensor]
    held: tuple[tuple[str, float], ...]

    def __call__(self, p: Values) -> Tensor:
        return self.shift(Values(**vars(p) | vars(constants(dict(self.held)))))


def _priced_drift(law: OneFactor, v: Tensor, p: Values) -> Tensor:
    return law.drift(v, p) - law.premium(v, p)


class _Survey:
    """A law's two functions near two odd points, where no derivative vanishes by accident."""

    def __init__(self, law: OneFactor, typical: Mapping[str, float], free: Sequence[str]) -> None:
        self.law, self.records = law, [x for x in law.parameters if x.name in free]
        self.points = [dict(typical), dict(typical)]
        for i, name in enumerate(x.name for x in self.records):
            for point, step in zip(self.points, (0.037, -0.023), strict=True):
                point[name] = typical[name] * np.exp(step * (1 + i % 7)) or 0.1 + step * (1 + i) / 9
        symbols, v = {name: pt.dscalar() for name in typical}, pt.constant(_VARIANCES)
        p = Values(**symbols)
        # As a share of v, the drift has much the same size at each variance.
        graphs = [_priced_drift(law, v, p) / v, pt.log(law.diffusion(v, p))]
        self._function = interpreted(list(symbols.values()), graphs)
        if not all(np.isfinite(self.drift(x)).all() for x in self.points):
            raise ValueError(
                f"The law is not finite at its priors' typical values, {dict(typical)}"
            )

    def drift(self, point: Point) -> np.ndarray:
        return self._function(*point.values())[0]

    def log_diffusion(self, point: Point) -> np.ndarray:
        return self._function(*point.values())[1]

    def used_by(self, curve: Curve) -> list[Parameter]:
        return [x for x in self.records if _log_slope(curve, self.points[0], x.name).any()]


def find_shifts(
    law: OneFactor, typical: Mapping[str, float], free: Sequence[str]
) -> dict[str, Hint]:
    """Hints for the `free` parameters. A shift uses only parameters that come before its own."""
    survey = _Survey(law, typical, free)
    hints, columns = _linear_hints(survey)
    hints |= _product_hints(survey, columns, list(hints))
    hints |= _diffusion_hint(survey) or _term_hints(survey)
    return {name: _without_later(survey, name, hint) for name, hint in hints.items()}


def _without_later(survey: _Survey, name: str, hint: Hint) -> Hint:
    """A parameter that acts only beyond the survey's variances may still be in the formula."""
    if hint.shift is None:
        return hint
    names, point = [x.name for x in survey.records], survey.points[0]
    symbols = {x: pt.dscalar() for x in point}
    shift = hint.shift(Values(**symbols))
    later = [x for x in names[names.index(name) + 1 :] if depends_on(shift, [symbols[x]])]
    held = tuple((x, float(point[x])) for x in later)
    return replace(hint, shift=_Holding(hint.shift, held)) if held else hint


def _linear_hints(survey: _Survey) -> tuple[dict[str, Hint], np.ndarray]:
    """For the parameters in which the drift is linear; and their functions of v, as columns."""
    in_diffusion, products = survey.used_by(survey.log_diffusion), dict[str, _Product]()
    columns = np.empty((len(_VARIANCES), 0))
    in_drift = survey.used_by(survey.drift)
    # A shift may use only earlier parameters, so those that get none must all come first.
    for record in reversed(in_drift):
        is_additive = record.domain == REAL or record.pricing_only
        found = _linear_term(survey, record.name) if is_additive else None
        if record in in_diffusion or found is None or not _is_new(found[0], columns):
            break
        columns, products[record.name] = np.c_[columns, found[0]], found[1]
    linear, hints = tuple(products), {}
    for name, weights in zip(linear, np.linalg.pinv(columns), strict=True):
        rounded = tuple(float(f"{x:.12g}") for x in weights / _VARIANCES)
        shift = _DriftShare(survey.law, linear, rounded, products[name])
        scale = products[name] if products[name].powers else None
        hints[name] = Hint(shift, scale=scale, is_linear=True)
    return hints, columns


def _linear_term(survey: _Survey, name: str) -> tuple[np.ndarray, _Product] | None:
    """If the drift has the parameter only in ``name * product * f(v)``: f, and the product."""

    def term(point: Point, size: float = 1.0) -> np.ndarray:
        return survey.drift(point | {name: size}) - survey.drift(point | {name: 0.0})

    first, second = survey.points
    if not _same(term(first, -2.7), -2.7 * term(first)):
        return None
    peak = np.abs(term(first)).argmax()
    positive = [x.name for x in survey.records if x.domain == POSITIVE and x.name != name]
    powers = _powers({x: _log_slope(term, first, x)[peak] / term(first)[peak] for x in positive})
    shapes = [term(x) / np.prod([x[y] ** power for y, power in powers]) for x in (first, second)]
    return (shapes[0], _Product(powers)) if _same(*shapes) else None


def _product_hints(survey: _Survey, columns: np.ndarray, linear: Sequence[str]) -> dict[str, Hint]:
    """For the positive parameters, from the diffusion and the rest of the drift."""
    left = np.eye(len(_VARIANCES)) - columns @ np.linalg.pinv(columns)

    def both(point: Point) -> np.ndarray:
        return np.r_[left @ survey.drift(point), survey.log_diffusion(point)]

    names = [x.name for x in survey.records if x.domain == POSITIVE and x.name not in linear]
    slopes = [{name: _log_slope(both, point, name) for name in names} for point in survey.points]
    seen, basis = list[str](), np.empty((2 * len(_VARIANCES), 0))
    for name in reversed(names):
        scale = np.abs(_log_slope(survey.drift, survey.points[0], name)).max()
        if _is_new(slopes[0][name], basis, scale):
            seen, basis = [*seen, name], np.c_[basis, slopes[0][name]]
    unseen = [name for name in names if name not in seen]
    if not seen:
        return {}
    # Each unseen parameter acts as a mix of the later, seen ones. A fixed mix is a product.
    mixes = [
        {x: np.linalg.lstsq(np.transpose([each[y] for y in seen]), each[x])[0] for x in unseen}
        for each in slopes
    ]
    hints = {}
    for i, name in enumerate(seen):
        powers, again = (_powers({x: mix[x][i] for x in unseen}) for mix in mixes)
        is_ordered = all(names.index(x) < names.index(name) for x, _ in powers)
        if powers and powers == again and is_ordered:
            hints[name] = Hint(_Product(powers, log=True))
        elif name not in [x.name for x in survey.used_by(survey.log_diffusion)]:
            hints[name] = Hint(power=1)
    return hints


def _diffusion_hint(survey: _Survey) -> dict[str, Hint]:
    """If the last of the diffusion's several parameters is a factor or an exponent in it alone."""
    used = survey.used_by(survey.log_diffusion)
    if len(used) < 2 or used[-1] in survey.used_by(survey.drift):
        return {}
    record = used[-1]
    # An exponent has no effect at 0, and a factor none at 1.
    for held in (0.0, 1.0) if record.domain == POSITIVE else (0.0,):
        link: Any = np.log if held else float
        rests = [survey.log_diffusion(x | {record.name: held}) for x in survey.points]
        first, second = (
            (survey.log_diffusion(point) - rest)[_USUAL] / link(point[record.name])
            for point, rest in zip(survey.points, rests, strict=True)
        )
        if first and _same(first, second):
            shift = _DiffusionShare(survey.law, (record.name, held), round(float(first), 9))
            return {record.name: Hint(shift, is_linear=not held)}
    return {}


def _term_hints(survey: _Survey) -> dict[str, Hint]:
    """If the diffusion is a sum, options fix the total, and any one term may all but vanish."""
    point, powers = survey.points[0], {}
    for record in survey.used_by(survey.log_diffusion):
        sizes = point[record.name] * np.array([0, 1e-3, 2e-3])
        rest, *small = (survey.log_diffusion(point | {record.name: x})[_USUAL] for x in sizes)
        if record.domain == POSITIVE and np.isfinite(rest) and rest < small[0] < small[1]:
            powers[record.name] = round(float(np.log2((small[1] - rest) / (small[0] - rest))))
    # The last term makes up the total.
    wide = [name for name in powers if powers[name] > 0][:-1]
    return {name: Hint(power=powers[name], leads=True, is_wide=True) for name in wide}


def _log_slope(curve: Curve, point: Point, name: str) -> np.ndarray:
    """The derivative in the log of a parameter."""
    up, down = (curve(point | {name: point[name] * np.exp(x)}) for x in (1e-4, -1e-4))
    return (up - down) / 2e-4


def _powers(slopes: Mapping[str, float]) -> Powers:
    rounded = {name: round(float(slope), 4) for name, slope in slopes.items()}
    return tuple((name, power) for name, power in rounded.items() if power)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= _EXACT * np.abs(first).max() < np.inf)


def _is_new(column: np.ndarray, columns: np.ndarray, scale: float = 0.0) -> bool:
    """Whether more than rounding is left of a column beside others, or beside this scale."""
    rest = column - columns @ (np.linalg.pinv(columns) @ column)
    return bool(np.abs(rest).max() > _EXACT * max(np.abs(column).max(), scale))
