import mpmath
import numpy as np
import pytest

from custom_ops.kernels.densities.normal_mass import log_normal_mass


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(
    "ends", [(-1.0, 2.0), (-50.0, 9.0), (8.0, 8.001), (34.9, 35.1), (36.0, 80.0), (500.0, 500.5)]
)
def test_against_mpmath(side, ends):
    low, high = sorted(side * x for x in ends)
    log_mass, slopes = log_normal_mass(np.array([low]), np.array([high]))
    with mpmath.workdps(40):
        mass = mpmath.ncdf(-ends[0]) - mpmath.ncdf(-ends[1])
        expected = [float(x / mass) for x in (-mpmath.npdf(low), mpmath.npdf(high))]
        assert log_mass[0] == pytest.approx(float(mpmath.log(mass)), rel=1e-12, abs=1e-12)
    np.testing.assert_allclose(slopes[:, 0], expected, rtol=1e-9, atol=1e-300)


def test_ends_out_of_order_give_nan():
    log_mass, slopes = log_normal_mass(np.array([1.0, np.nan, 0.0]), np.array([0.0, 1.0, 0.0]))
    assert np.isnan(log_mass).all()
    assert np.isnan(slopes).all()
