"""Coordinates learnt from a run's draws, for a posterior that the first map left curved.

Each scalar x[i] of a point is a monotone spline in a new coordinate w[i], plus splines in the
earlier ones and products of two of them. The map is triangular, and so exact with any coefficients.
They are fitted one scalar at a time, to make the draws of w independent and standard normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_KNOTS = np.array([-2.0, -0.7, 0.7, 2.0])
_SOFTNESS = 0.5
_LEAST_SLOPE = 0.05  # of a scalar's own spline, over the spread that is left to it
_SIGNIFICANT = 10  # the least square of a term's t statistic
_MOST_TERMS = 20  # for one scalar, since slow chains make many look significant
_STRETCHES, _CLEAR = 20, 4  # of the chains, and the t statistic by which they must agree on a slope
_GRID = np.linspace(-8, 8, 641)


class Straightened(NamedTuple):
    """The map at one w."""

    x: np.ndarray
    jacobian: np.ndarray
    log_determinant: float
    its_gradient: np.ndarray


class Straightening:
    """The map that suits these draws, which are in rows and all differ.

    Attributes
    ----------
    drawn
        The draws' own w.
    """

    def __init__(self, draws: np.ndarray) -> None:
        size = draws.shape[1]
        self._constant, self._products = np.zeros(size), np.zeros((size, size, size))
        self._splines = np.zeros((size, size, len(_KNOTS) + 1))
        self.drawn = np.empty_like(draws)
        for i in range(size):
            rest = self._fit_to_earlier(i, draws[:, i])
            self._constant[i], self._splines[i, i] = _monotone_spline(rest)
            curve = self._constant[i] + _basis(_GRID)[0] @ self._splines[i, i]
            self.drawn[:, i] = np.interp(rest, curve, _GRID)
        self._own = self._splines[np.arange(size), np.arange(size)]

    def _fit_to_earlier(self, i: int, values: np.ndarray) -> np.ndarray:
        """Regress scalar i on the terms in earlier coordinates, and return what is left."""
        w, (first, second) = self.drawn[:, :i], np.triu_indices(i)
        splines = _basis(w)[0].reshape(len(w), -1)
        terms = np.c_[splines, w[:, first] * w[:, second]]
        found = _sparse_regression(terms - terms.mean(axis=0), values - values.mean())
        of_splines, of_products = np.split(found, [splines.shape[1]])
        self._splines[i, :i] = of_splines.reshape(i, len(_KNOTS) + 1)
        self._products[i, first, second] = of_products
        self._products[i] += self._products[i].T.copy()
        return values - terms @ found

    def at(self, w: np.ndarray) -> Straightened:
        values, slopes, curvatures = _basis(w)
        crossed = self._products @ w
        x = self._constant + np.einsum("ijk,jk->i", self._splines, values) + crossed @ w / 2
        jacobian = np.einsum("ijk,jk->ij", self._splines, slopes) + crossed
        diagonal = jacobian.diagonal()
        gradient = np.einsum("ik,ik->i", self._own, curvatures) / diagonal
        return Straightened(x, jacobian, np.log(diagonal).sum(), gradient)


def slopes_on(terms: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Regress each column of `others` on the terms, and zero the slopes that are in doubt.

    The rows are draws in the order of their chains. A slope's error comes from its spread over
    stretches of those, since neighbouring draws are alike.
    """
    terms, others = terms - terms.mean(axis=0), others - others.mean(axis=0)
    weights = np.linalg.pinv(terms)
    slopes = weights @ others
    residuals = others - terms @ slopes
    stretches = np.array_split(np.arange(len(terms)), _STRETCHES)
    variances = sum((weights[:, rows] @ residuals[rows]) ** 2 for rows in stretches)
    return slopes * (slopes**2 > _CLEAR**2 * variances)


def _basis(w: np.ndarray) -> np.ndarray:
    """w itself and a soft hinge at each knot, then their first and second derivatives.

    A hinge rises on the side away from zero, so that it can serve one tail alone.
    """
    sides = np.sign(_KNOTS)
    beyond = w[..., None] - _KNOTS
    root = np.sqrt(beyond**2 + _SOFTNESS)
    found = np.empty((3, *w.shape, len(_KNOTS) + 1))
    found[0, ..., 0], found[1, ..., 0], found[2, ..., 0] = w, 1, 0
    found[0, ..., 1:] = (beyond + sides * root) / 2
    found[1, ..., 1:] = (1 + sides * beyond / root) / 2
    found[2, ..., 1:] = sides * _SOFTNESS / 2 / root**3
    return found


def _monotone_spline(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The constant and the coefficients that take a normal's quantiles to those of the values."""
    # The unknowns are the slopes between the knots, of which any other slope is an average.
    middles = np.r_[-np.inf, (_KNOTS[1:] + _KNOTS[:-1]) / 2, np.inf]
    is_on = np.sign(_KNOTS) * (middles[:, None] - _KNOTS) > 0
    from_slopes = np.linalg.inv(np.c_[np.ones(len(middles)), is_on])
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    design, spread = _basis(normal)[0] @ from_slopes, values.std()
    centre, quantiles = design.mean(axis=0), np.sort(values - values.mean()) / spread
    slopes = optimize.lsq_linear(design - centre, quantiles, (_LEAST_SLOPE, np.inf)).x * spread
    return values.mean() - centre @ slopes, from_slopes @ slopes


def _sparse_regression(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares on as many terms, taken best first, as are clearly needed. All have mean 0."""
    chosen, others, rest = list[int](), terms.copy(), values.copy()
    floor = 1e-6 * np.sum(terms**2, axis=0)
    while len(chosen) < min(terms.shape[1], _MOST_TERMS):
        gains = (rest @ others) ** 2 / (np.sum(others**2, axis=0) + floor)
        best = int(gains.argmax())
        if not gains[best] > _SIGNIFICANT * np.mean(rest**2):
            break
        chosen.append(best)
        unit = others[:, best] / np.linalg.norm(others[:, best])
        rest -= unit * (unit @ rest)
        others -= np.outer(unit, unit @ others)
    found = np.zeros(terms.shape[1])
    found[chosen] = np.linalg.lstsq(terms[:, chosen], values)[0]
    return found
