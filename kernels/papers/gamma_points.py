"""The fixed points over which Yoon's gamma schemes average.

A point is a pair of normal scores, for the integrated variance and for the last variance. The
first `INDEPENDENT` are a Fibonacci lattice. They are spread wider than a normal and weighted back,
so that they reach the tails and the integrand vanishes at the lattice's edges. The rest lie on
the diagonal, for the two variables coupled as closely as they can be.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import ndtri

from custom_ops.kernels.affine.lewis import Floats

INDEPENDENT, _GENERATOR, _COUPLED = 144, 89, 40
_REACH, _STRETCH = 4.75, 1.5

SCORES = _REACH * chebpts1(20)
"""Where quantiles are computed. A polynomial carries their roots to the points."""


def points(shift: tuple[float, float] = (0.5, 0.5)) -> Floats:
    """A column for each point: its weight, then each variable's weights on the `SCORES`.

    The lattice is moved by `shift` cells. Random ones give the standard error.
    """
    index, size = np.arange(INDEPENDENT), INDEPENDENT
    lattice = (np.outer([1, _GENERATOR], index) + np.reshape(shift, (2, 1))) / size % 1
    wide = _STRETCH * ndtri(lattice)
    line = np.linspace(-_REACH, _REACH, _COUPLED)
    weights = np.exp(-(wide**2).sum(axis=0) * (1 - _STRETCH**-2) / 2), np.exp(-(line**2) / 2)
    degree, scores = len(SCORES) - 1, np.hstack([wide, [line, line]])
    inverse = np.linalg.inv(chebvander(SCORES / _REACH, degree))
    bases = chebvander(np.clip(scores / _REACH, -1, 1), degree) @ inverse
    return np.vstack([np.hstack([w / w.sum() for w in weights]), bases[0].T, bases[1].T])


POINTS = points()
