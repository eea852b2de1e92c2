"""A triangular map from the pilot fit, which centres and decorrelates the coordinates.

A parameter that runs along a shift's ridge is left to the returns, and its law is far from normal,
so its coordinate is also warped.

The faster a variance reverts, the better a sample shows its long-run level. That funnel is undone
by a precision for the level that is quadratic in the speed.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt

from zoo.backend import Guide, Tensor, flatten, interpreted, unflatten
from zoo.equations import REAL, Values
from zoo.geometry._coordinates import Coordinate, arrange
from zoo.geometry._warp import IDENTITY, unwarp, warp


class Whitening:
    """The map for all of a model's parameters.

    Parameters
    ----------
    p
        The fixed parameters. The model adds each of the others as it creates them, in `order`.
    coordinates
        Those of the others. One with a hierarchical prior keeps its own transform, and is not
        named in `plain`.

    Attributes
    ----------
    free, whitened
        All the coordinates, and the plain ones, in order.
    warped
        The names of those whose law the pilot fit has to trace.
    """

    def __init__(
        self, p: Values, coordinates: Sequence[Coordinate] = (), plain: Collection[str] = ()
    ) -> None:
        named = {each.parameter.name: each for each in coordinates}
        order, self.warped = arrange([*vars(p), *named], [named[x] for x in named if x in plain])
        self.p, self.free = p, [named[name] for name in order if name in named]
        self.whitened = [each for each in self.free if each.parameter.name in plain]
        self._sizes = [each.parameter.size for each in self.whitened]
        count = sum(self._sizes)
        table = whitening_table(self._sizes, np.zeros(count), np.eye(count))
        self._table = pytensor.shared(table, "whitening", shape=table.shape)

    def guide(self, coordinate: Coordinate) -> "Whitened":
        """The transform of the next parameter, which sees those already in `p`."""
        so_far = self.whitened[: self.whitened.index(coordinate) + 1]
        warped = coordinate.parameter.name in self.warped
        return Whitened(self._table, so_far, list(vars(self.p)), warped)

    def set(self, centre: np.ndarray, root: np.ndarray, bends: np.ndarray | None = None) -> None:
        """Store the `whitening_table` of these arguments."""
        self._table.set_value(whitening_table(self._sizes, centre, root, bends))

    def coordinates(self) -> Callable[..., list[np.ndarray]]:
        """A function of one vector of the free parameters.

        It gives each one's coordinate, the same without its shift, and the same without walls.
        """
        vector, shapes = pt.dvector(), {x.parameter.name: x.parameter.shape for x in self.free}
        p = Values(**vars(self.p) | unflatten(vector, vars(self.p), shapes))
        own = [[x.of(p), x.unplaced(x.of(p), p), x.identified(p)] for x in self.free]
        return interpreted([vector], [flatten([each[i] for each in own]) for i in range(3)])


class Whitened(Guide):
    """``coordinate = centre + weights @ deviations of the earlier coordinates + root @ z``.

    The parameter's rows of the table hold the weights, then the lower-triangular root. The last
    row holds every centre, and the one before is 1 once walls that cut a ridge are narrow. Before
    that stand the tables that warp z, and before those the two coefficients of any funnel.
    """

    name = "white"
    ndim_supp = 0

    def __init__(
        self, table: Tensor, coordinates: list[Coordinate], parents: list[str], warped: bool
    ) -> None:
        self.table, self.parents = table, parents
        *self.earlier, self.coordinate = coordinates
        start, record = sum(each.parameter.size for each in self.earlier), self.coordinate.parameter
        self.rows = slice(start, start + record.size) if record.labels else start
        self.warp = table[-2 - len(IDENTITY) : -2, start] if warped else None
        self.funnel = [table[-4 - len(IDENTITY) + i, start] for i in range(2)]

    def arrays(self) -> list[Tensor]:
        return [self.table, *self.coordinate.arrays()]

    def zero(self) -> Tensor:
        return pt.zeros_like(self.table[-1, self.rows])

    def _line(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Values, Tensor | None]:
        """The centre, the root, the earlier parameters, and the walls' softness if not as usual."""
        self.ready()
        p = Values(**dict(zip(self.parents, inputs[1:], strict=True)))
        column, deviations, precision = 0, [], None
        speed = self.coordinate.speed_among(self.earlier)
        for coordinate in self.earlier:
            parent = coordinate.parameter
            at = slice(column, column + parent.size) if parent.labels else column
            position = coordinate.identified(p) if coordinate.cuts_ridge else coordinate.of(p)
            deviation = position - self.table[-1, at]
            # Drifts, and so prices, are nearer linear in a positive parameter than in its log.
            is_real = self.coordinate.parameter.domain == REAL
            is_level = parent.positive and (is_real or coordinate.hint.shift)
            power = coordinate.hint.power or int(bool(is_level))
            deviations.append(pt.expm1(power * deviation) / power if power else deviation)
            if column == speed:
                growth = pt.expm1(deviation)
                precision = 1 + growth * (self.funnel[0] + self.funnel[1] * (growth + 2))
            column += parent.size
        centre = self.table[-1, self.rows]
        if centre.ndim or column > len(deviations):
            centre += (self.table[self.rows, :column] * flatten(deviations)).sum(axis=-1)
        else:  # scalars fuse into one small loop-free function
            centre = sum((self.table[self.rows, i] * x for i, x in enumerate(deviations)), centre)
        root = self.table[self.rows, self.rows]
        if precision is not None:
            root /= pt.sqrt(precision)
        if not self.coordinate.cuts_ridge:
            return centre, root, p, None
        (walls, usual), narrow = self.coordinate.walls(p), self.table[-2, self.rows]
        unshifted = self.coordinate.unplaced(centre, p)
        width = root / self.coordinate.scale(p) if self.coordinate.hint.scale else root
        for wall, sign in walls:
            # A normal law centred d deviations behind a wall lies about 1 / (1 + d) of one before.
            behind = pt.softplus(sign * (wall - unshifted) / width)
            centre += narrow * sign * root * (behind - pt.log1p(behind))
        return centre, root, p, pt.switch(narrow, width, usual)

    def value(self, z: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The parameter at z, and the log of its derivative."""
        centre, root, p, width = self._line(inputs)
        z, log_warp = (z, 0.0) if self.warp is None else warp(z, self.warp)
        step, scale = ((root * z).sum(axis=1), pt.diagonal(root)) if z.ndim else (root * z, root)
        value, log_slope = self.coordinate.value(centre + step, p, width)
        return value, log_slope + log_warp + pt.log(scale)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, root, p, width = self._line(inputs)
        setattr(p, self.coordinate.parameter.name, value)
        step = self.coordinate.of(p, width) - centre
        z = pt.linalg.solve_triangular(root, step, lower=True) if value.ndim else step / root
        return z if self.warp is None else unwarp(z, self.warp)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.value(value, inputs)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.value(value, inputs)[1]


def whitening_table(
    sizes: Sequence[int], centre: np.ndarray, root: np.ndarray, bends: np.ndarray | None = None
) -> np.ndarray:
    """The table under which the coordinates are ``centre + root @ z``, for a triangular root.

    `bends` is like the result of `unbent`. Giving it also narrows the walls that cut a ridge.
    """
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    own = root * (blocks[:, None] == blocks)
    weights = -(own @ np.linalg.inv(root)) * (blocks[:, None] > blocks)
    narrow = np.full(len(centre), bends is not None)
    bends = unbent(len(centre)) if bends is None else bends
    return np.vstack([weights + own, bends, narrow, centre])


def unbent(count: int) -> np.ndarray:
    """A column for each coordinate: a funnel's two coefficients, then a warp. These do nothing."""
    return np.outer(np.r_[0, 0, IDENTITY], np.ones(count))
