"""The figures that options identify, and the transport map of a user's parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace
from pytensor.graph.traversal import applys_between, graph_inputs

from zoo.backend import (
    FittedTransformRV,
    Tensor,
    at_start,
    depends_on,
    flatten,
    frozen,
    interpreted,
    sources_of,
    substitute,
    why_no_gradient,
)
from zoo.equations import CORRELATION, POSITIVE, REAL, Parameter, Values, constants
from zoo.transport._coordinates import Coordinate, Reparameterisation
from zoo.transport._surrogate import features_of
from zoo.transport._whitening import Whitening

# Finding what options identify, from the values of a pricer's arguments or of formulas.
#
# Options fix figures such as ``kappa + lam`` and ``kappa theta``, and not the parameters in their
# formulas. So as many coordinates as possible are made such figures. The other parameters then move
# no price, and the thin curved ridges along them become straight.
#
# A parameter qualifies if it moves the vector of figures in one direction, wherever the others
# stand. Its coordinate is the figures' component in that direction, provided that this can be
# solved for the parameter in closed form. The direction is then projected out, so that the map
# stays triangular.
#
# The map covers the whole support as long as each shift is finite and each scale positive. A shift
# whose formula changes sign somewhere would put a barrier there, so it is not used.


type Figures = Callable[[Values], Tensor]
type Point = dict[str, float]

_EXACT = 1e-6  # a relation that holds to this share is taken as an identity
_FACTORS = np.array([1, 1.3, 1.3**2])  # of a parameter, at which the figures are compared
_PROBES = 200  # points all over the supports, at which a shift's sign is checked


@dataclass(frozen=True)
class _Component:
    """A weighted sum of the figures, with some parameters `held` at fixed values."""

    figures: Figures = field(repr=False)
    weights: tuple[float, ...]
    held: tuple[tuple[str, float], ...]

    def __call__(self, p: Values, **given: float) -> Tensor:
        figures = self.figures(Values(**vars(p) | vars(constants(dict(self.held) | given))))
        used = np.flatnonzero(self.weights)
        return (figures[used] * np.array(self.weights)[used]).sum()


@dataclass(frozen=True)
class _Shift:
    """What a component adds to a parameter: `form` is "power", "log" or "linear"."""

    component: _Component
    name: str
    form: str
    at: float
    slope: float | None
    """Of the component, or of its log under a power. None if it depends on other parameters."""

    @property
    def reparameterisation(self) -> Reparameterisation:
        return Reparameterisation(
            self, scale=None if self.slope else self.scale, is_linear=self.form == "linear"
        )

    def _rise(self, p: Values) -> Tensor:
        return pt.sub(*(self.component(p, **{self.name: self.at + x}) for x in (1, 0)))

    def scale(self, p: Values) -> Tensor:
        return pt.abs(self._rise(p))

    def __call__(self, p: Values) -> Tensor:
        value = self.component(p, **{self.name: self.at})
        if self.form == "linear":
            return value / (self.slope or self._rise(p)) - self.at
        linked = pt.log(pt.abs(value)) if self.form == "power" else value
        return linked / self.slope - np.log(self.at)

    def holds_at(self, probes: dict[str, np.ndarray]) -> bool:
        """Whether it is finite at these values of the parameters, and keeps its sign."""
        p = Values(**{name: pt.dscalar() for name in probes})
        if self.form == "power":
            signed = self.component(p, **{self.name: self.at})
        else:
            signed = pt.constant(self.slope) if self.slope else self._rise(p)
        at = interpreted(list(vars(p).values()), [self(p), signed])
        with np.errstate(all="ignore"):
            found = np.array([at(*x) for x in zip(*probes.values(), strict=True)])
        return bool(np.isfinite(found).all() and len(np.unique(np.sign(found[:, 1]))) == 1)


def identified(figures: Figures, coordinates: Sequence[Coordinate]) -> list[Coordinate]:
    """The coordinates with their shifts, each after all those that its shift uses."""
    # A parameter without bounds, such as a risk premium, can take any shift.
    by_bounds = sorted(coordinates, key=lambda x: -np.isfinite(x.support).sum())
    shifts, order = _shifts(figures, by_bounds), list(coordinates)
    for name, shift in reversed(shifts.items()):
        own = order.pop(place := [x.parameter.name for x in order].index(name))
        held = dict(shift.component.held)
        last = max(i for i, x in enumerate(order) if x.parameter.name not in held)
        order.insert(
            max(last + 1, place), replace(own, reparameterisation=shift.reparameterisation)
        )
    return order


def shifts_of(figures: Figures, coordinates: Sequence[Coordinate]) -> dict[str, Reparameterisation]:
    """The same for coordinates that must keep their order."""
    return {name: shift.reparameterisation for name, shift in _shifts(figures, coordinates).items()}


def _shifts(figures: Figures, coordinates: Sequence[Coordinate]) -> dict[str, _Shift]:
    """For the parameters that have one, from the last. None uses one of those before it here."""
    names = [each.parameter.name for each in coordinates]
    symbols = {name: pt.dscalar() for name in names}
    function = interpreted(list(symbols.values()), [figures(Values(**symbols))])
    points = [_odd_point(coordinates, step) for step in (0.037, -0.023)]

    def along(name: str, point: Point) -> np.ndarray:
        """The figures at three values of one parameter."""
        return np.array(
            [function(*(point | {name: point[name] * x}).values())[0] for x in _FACTORS]
        )

    curves = {name: np.array([along(name, point) for point in points]) for name in names}
    if not all(np.isfinite(x).all() for x in curves.values()):
        return {}
    left, shifts, probes = np.eye(curves[names[0]].shape[-1]), {}, _probes(coordinates)
    for each in reversed(coordinates):
        name = each.parameter.name
        if (weights := _direction(curves[name], left)) is None:
            continue
        values, sizes = curves[name] @ weights, [x[name] * _FACTORS for x in points]
        if not (form := _form(values, np.array(sizes), each.parameter.positive)):
            continue
        weights = form[1] * weights
        used = {x for x in names if x != name and _moves(curves[x] @ weights, curves[x])}
        if used:
            held = tuple((x, points[0][x]) for x in names if x not in used)
            component = _Component(figures, tuple(weights.round(12).tolist()), held)
            shift = _Shift(component, name, form[0], points[0][name], form[2])
            if not shift.holds_at(probes):
                continue
            shifts[name] = shift
        left = left - np.outer(weights, weights)
    return shifts


def _probes(coordinates: Sequence[Coordinate]) -> dict[str, np.ndarray]:
    """Values of many sizes, near each end of a parameter's support and on both sides of zero."""
    rng, probes = np.random.default_rng(0), {}
    for each in coordinates:
        low, high = each.support
        sizes = min(max(abs(each.typical), 1), high - low) * np.exp(rng.uniform(-6, 2.5, _PROBES))
        sizes[::2] *= min(abs(each.typical), 1) or 1
        values = np.r_[sizes, -sizes, low + sizes, high - sizes]
        probes[each.parameter.name] = rng.choice(values[(low < values) & (values < high)], _PROBES)
    return probes


def _odd_point(coordinates: Sequence[Coordinate], step: float) -> Point:
    """Near the typical values, where no derivative vanishes by accident."""
    return {
        each.parameter.name: float(each.typical * np.exp(step * (1 + i % 7)))
        or 0.1 + step * (1 + i % 7) / 9
        for i, each in enumerate(coordinates)
    }


def _moves(values: np.ndarray, figures: np.ndarray) -> bool:
    """Whether values, with a parameter on their second axis, change by more than rounding."""
    return bool(np.abs(np.diff(values, axis=1)).max() > 1e-11 * np.abs(figures).max())


def _direction(curves: np.ndarray, left: np.ndarray) -> np.ndarray | None:
    """The one direction, among those `left`, in which a parameter moves the figures, if any."""
    if not _moves(curves @ left, curves):
        return None
    _, sizes, axes = np.linalg.svd((np.diff(curves, axis=1) @ left).reshape(-1, len(left)))
    return axes[0] if sizes[1:].sum() < _EXACT * sizes[0] else None


def _form(
    values: np.ndarray, sizes: np.ndarray, is_positive: bool
) -> tuple[str, float, float | None] | None:
    """How a component depends on its parameter: the form, the sign to give it, and the slope."""
    with np.errstate(all="ignore"):
        logs = {"power": (np.log(np.abs(values)), np.log(sizes)), "log": (values, np.log(sizes))}
        forms = (logs if is_positive else {}) | {"linear": (values, sizes)}
        for form, (y, x) in forms.items():
            slopes = np.diff(y) / np.diff(x)
            sign = float(np.sign(values[0, 0] if form == "power" else slopes[0, 0]))
            if _same(slopes, slopes[0, 0]):
                return form, sign, float(f"{slopes[0, 0] * (1 if form == 'power' else sign):.9g}")
            if form == "linear" and _same(slopes[:, 0], slopes[:, 1]) and (sign * slopes > 0).all():
                return form, sign, None
    return None


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= _EXACT * np.abs(first).max() < np.inf)


# The transport map for the scalar parameters of a model that a user wrote.
#
# A zoo model's parameters have the map as their transforms. A user's have PyMC's, which stay as
# they are. So the same map is put in front of those, in the density that NUTS and the Laplace
# approximation see.


_MOST_SCALARS = 30  # the map's graph grows as their square


@dataclass(frozen=True)
class _PricerArguments:
    """The features of a model's pricers, as a function of its parameters."""

    vector: Tensor
    variables: Mapping[str, Tensor]

    def __call__(self, p: Values) -> Tensor:
        return substitute(self.vector, {rv: getattr(p, x) for x, rv in self.variables.items()})


class Transport:
    """From standard normals, which take the places of the parameters' transformed values.

    Attributes
    ----------
    whitening
        The map, which the Laplace approximation sets.
    names
        Those of the parameters that it covers: the scalars with constant bounds.
    """

    def __init__(self, model: pm.Model) -> None:
        coordinates = [] if why_no_gradient(model) else _coordinates(model)
        variables = {x.parameter.name: model[x.parameter.name] for x in coordinates}
        if len(coordinates) and (features := _features(model, variables)) is not None:
            coordinates = identified(_PricerArguments(features, variables), coordinates)
        self.whitening = Whitening(Values(), coordinates, variables)
        self.names = [each.parameter.name for each in self.whitening.free]
        self._normals = [pt.dscalar() for _ in self.names]
        self._values, self._log_jacobian, parents = [], pt.zeros((), "float64"), list[Tensor]()
        for name, each, z in zip(self.names, self.whitening.free, self._normals, strict=True):
            whitened, rv = self.whitening.transform(each), variables[name]
            setattr(self.whitening.p, name, rv)
            value, log_slope = whitened.value(z, [None, *parents])
            parents.append(value)
            if transform := model.rvs_to_transforms[rv]:
                value = transform.forward(value, *rv.owner.inputs)
                log_slope -= transform.log_jac_det(value, *rv.owner.inputs)
            self._values.append(value)
            self._log_jacobian += log_slope

    def covers(self, model: pm.Model) -> bool:
        """Whether a model, which may be a changed copy, still has all the parameters free."""
        return set(self.names) <= {rv.name for rv in model.free_RVs}

    def pull_back(self, model: pm.Model, graphs: Sequence[Tensor]) -> list[Tensor]:
        """A log density and other graphs, in which each value variable stands for its normal."""
        own = [model.rvs_to_values[model[name]] for name in self.names]
        logp, *others = clone_replace(list(graphs), dict(zip(own, self._values, strict=True)))
        moved = [logp + self._log_jacobian, *others]
        return clone_replace(moved, dict(zip(self._normals, own, strict=True)))

    def conditionals(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each transformed value: its centre, and its standard deviation given the others."""
        at, count = interpreted(self._normals, [flatten(self._values)]), len(self.names)
        centre = at(*np.zeros(count))[0]
        jacobian = np.reshape([at(*z)[0] - centre for z in 1e-3 * np.eye(count)], (count, count))
        spread = (np.sum(np.linalg.pinv(1e3 * jacobian) ** 2, axis=1) + 1) ** -0.5
        return {name: (centre[[i]], spread[[i]]) for i, name in enumerate(self.names)}


def _coordinates(model: pm.Model) -> list[Coordinate]:
    paths = [rv for rv in model.free_RVs if isinstance(rv.owner.op, FittedTransformRV)]
    scalars = [rv for rv in model.free_RVs if not rv.ndim and rv.dtype == "float64"]
    scalars = [rv for rv in scalars if not depends_on(rv, paths)]
    found = []
    for rv, start in zip(scalars, at_start(model, scalars), strict=True):
        if (support := _support(model, rv)) and support[0] < start < support[1]:
            domain = support if support == CORRELATION else POSITIVE if support[0] >= 0 else REAL
            found.append(Coordinate(Parameter(rv.name, "", domain, 0.0), support, float(start)))
    return found[:_MOST_SCALARS]


def _support(model: pm.Model, rv: Tensor) -> tuple[float, float] | None:
    """What a variable's transform maps the line to, unless other variables or data move it."""
    if not (transform := model.rvs_to_transforms[rv]):
        return REAL
    limits = [pt.constant(x, dtype="float64") for x in REAL]
    ends = [transform.backward(x, *rv.owner.inputs) for x in limits]
    # A random variable reads a shared generator, so this finds other variables as well as data.
    if any(isinstance(x, SharedVariable) for x in graph_inputs(ends)):
        return None
    with np.errstate(all="ignore"):  # a periodic transform has no limits
        low, high = sorted(map(float, interpreted([], ends)()))
    return (low, high) if low < high else None


def _features(model: pm.Model, variables: Mapping[str, Tensor]) -> Tensor | None:
    """Those of every pricer whose law depends on these variables alone, end to end."""
    found = []
    for node in applys_between(model.free_RVs, model.observed_RVs + model.potentials):
        features = features_of(node.op, *node.inputs[3:])
        if features is not None and {*sources_of([features], model.free_RVs)} <= {
            *variables.values()
        }:
            found.append(frozen(features, model.free_RVs))
    return flatten(found) if found else None
