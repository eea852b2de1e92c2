import numba
import numpy as np
import pytest

from custom_ops.kernels.vector import elementary
from custom_ops.kernels.vector.lanes import WIDTH, load, store


def apply(function, z):
    @numba.njit
    def in_place(buffer):
        for i in range(len(buffer) // (2 * WIDTH)):
            store(buffer, i, function(load(buffer, i)))

    buffer = np.stack([z.real.reshape(-1, WIDTH), z.imag.reshape(-1, WIDTH)], axis=1)
    in_place(buffer.reshape(-1))
    return (buffer[:, 0] + 1j * buffer[:, 1]).ravel()


@numba.njit
def rational(z):
    return (2 - z * z) / (z + 1.5j) - z.real / z + 3.0 * -z


RNG = np.random.default_rng(3)
ANYWHERE = np.exp(RNG.uniform(-40, 40, 400) + 1j * RNG.uniform(-np.pi, np.pi, 400))


@pytest.mark.parametrize(
    ("function", "twin", "z"),
    [
        (elementary.cexp, np.exp, RNG.uniform(-290, 700, 400) + 1j * RNG.uniform(-1e4, 1e4, 400)),
        (elementary.clog, np.log, ANYWHERE),
        (elementary.csqrt, np.sqrt, np.abs(ANYWHERE.real) + 1j * ANYWHERE.imag),
        (rational, rational.py_func, ANYWHERE),
    ],
)
def test_lanes_agree_with_numpy(function, twin, z):
    np.testing.assert_allclose(apply(function, z), twin(z), rtol=1e-14)


def test_nan_is_not_lost():
    assert np.isnan(apply(elementary.cexp, np.full(WIDTH, np.nan + 0j))).all()
