"""The spline that fits a standard normal to a law which ends steeply."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from zoo.backend._evaluate import interpreted
from zoo.transport._whitening import fit_warp, unwarp, warp


@pytest.mark.parametrize(
    "law", [stats.skewnorm(20, -0.3, 2), stats.skewnorm(-5, 0, 0.05), stats.gumbel_r(3, 4)]
)
def test_a_warped_normal_has_the_law(law):
    table, z = pt.constant(fit_warp(law.logpdf)), pt.dscalar()
    x, log_slope = warp(z, table)
    function = interpreted([z], [x, log_slope, pt.grad(x, z), unwarp(x, table)])
    points = np.linspace(-6, 6, 61)
    x, log_slope, slope, back = np.transpose([function(point) for point in points])
    np.testing.assert_allclose(back, points, atol=1e-9)
    np.testing.assert_allclose(np.exp(log_slope), slope)
    inside = np.abs(points) < 3.5
    np.testing.assert_allclose(stats.norm.ppf(law.cdf(x[inside])), points[inside], atol=0.08)
