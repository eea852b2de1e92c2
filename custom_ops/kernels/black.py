"""Black's formula on lanes, for all kernels that need it."""

from math import pi, sqrt

from custom_ops.kernels.compiling import inlined
from custom_ops.kernels.vector.elementary import exp
from custom_ops.kernels.vector.lanes import Lanes, fabs, polynomial, where_less

# Chebyshev interpolant of (x + 5) exp(x^2 / 2) Phi(-x), for x >= 0, in powers of (x - 5) / (x + 5).
_TAIL = (
    0.7691930497500625,
    -0.665382502890057,
    0.4953056159700742,
    -0.3135331566712685,
    0.16502036616646917,
    -0.06911863870764244,
    0.02079506686107183,
    -0.0029933767497392827,
    -0.0007978698884942293,
    0.0005448988931801902,
    -5.9373446030001774e-05,
    -4.976197383820404e-05,
    1.6674640405053948e-05,
    3.978326243548211e-06,
    -2.757305876450245e-06,
    -3.3160315902947177e-07,
    4.196236622315215e-07,
    3.6240290289174393e-08,
    -5.711796434984854e-08,
    -5.2025032250268085e-09,
    4.947336669721597e-09,
    5.392100173719371e-10,
)
_PEAK = 1 / sqrt(2 * pi)


@inlined
def black(
    forward: Lanes, strike: float, moneyness: Lanes, deviation: Lanes, sign: float
) -> tuple[Lanes, Lanes, Lanes]:
    """A call (sign 1) or put (-1), and its derivatives in log forward and in `deviation`.

    `moneyness` is log(forward / strike) / deviation. The results hold while |d1| is under 24, where
    the lanes' `exp` saturates. Beyond it they are only right to within 1e-130 of the forward.
    """
    d1, d2 = moneyness + 0.5 * deviation, moneyness - 0.5 * deviation
    return black_at(d1, d2, forward * exp(-0.5 * d1 * d1), forward, strike, sign)


@inlined
def black_at(
    d1: Lanes, d2: Lanes, height: Lanes, forward: Lanes, strike: float, sign: float
) -> tuple[Lanes, Lanes, Lanes]:
    """`black`, given ``height = forward exp(-d1^2 / 2)``.

    That one exponential serves both normal tails, because forward phi(d1) = strike phi(d2).
    """
    tail1, tail2 = height * _scaled_tail(d1), height * _scaled_tail(d2)
    asset = where_less(sign * d1, 0.0, tail1, forward - tail1)
    cash = where_less(sign * d2, 0.0, tail2, strike - tail2)
    return sign * (asset - cash), sign * asset, _PEAK * height


@inlined
def unspanned(rho: float) -> float:
    """``sqrt(1 - rho^2)``, kept off zero so that Black's formula becomes the payoff, not 0 / 0."""
    return max(sqrt(1 - rho * rho), 1e-20)


@inlined
def _scaled_tail(x: Lanes) -> Lanes:
    """``exp(x^2 / 2) Phi(-|x|)``."""
    t = 1.0 / (fabs(x) + 5.0)
    return t * polynomial(1.0 - 10.0 * t, _TAIL)
