"""The smoother's coordinates for a variance, and one step of the variance in each.

With a positive `bend` the coordinate is ``x = vol - bend / vol``: the volatility, in which a
square-root variance has shocks of constant size, bent near zero so that it covers the real line.
A step is ``v' ~ N(a + b v, c v + d)`` given v' > 0. In x it is close to the normal law with the
mode and curvature that it has in the volatility.

With a `bend` of zero the coordinate is ``x = log v``, and a step is ``N(a + b x, exp(c + d x))``.
"""

from math import exp, log, sqrt

from custom_ops.kernels.compiling import inlined

type Step = tuple[float, float, float, float]  # a, b, c, d


@inlined
def coordinate(v: float, bend: float) -> float:
    """x at the variance v."""
    return (v - bend) / sqrt(v) if bend else log(v)


@inlined
def variance(x: float, bend: float) -> tuple[float, float, float]:
    """v at the coordinate x, dv/dx, and the derivative of log dv/dx."""
    if not bend:
        v = exp(x)
        return v, v, 1.0
    root = sqrt(x * x + 4 * bend)
    v, inverse = 0.25 * (x + root) ** 2, 1 / root
    return v, 2 * v * inverse, (2 - x * inverse) * inverse


@inlined
def step(x: float, v: float, v_x: float, law: Step, bend: float) -> tuple[float, float, float]:
    """The mean and precision of the next x, and the mean's derivative in x."""
    a, b, c, d = law
    if not bend:
        return a + b * x, exp(-c - d * x), b
    m, w = a + b * v, c * v + d
    root = sqrt(m * m + 2 * w)
    mode = 0.5 * (m + root)
    inverse_vol, ratio = 1 / sqrt(mode), mode / (mode + bend)
    slope = (mode * b + 0.5 * c) * inverse_vol * v_x / (2 * root * ratio)
    return (mode - bend) * inverse_vol, 4 * root * ratio * ratio / w, slope


@inlined
def step_adjoint(
    x: float, v: float, v_x: float, law: Step, bend: float, bars: tuple[float, float, float]
) -> tuple[float, Step]:
    """Pull cotangents of `step`'s results back to x and the law.

    The one in x is right only if the slope's cotangent is zero.
    """
    (a, b, c, d), (mean_bar, weight_bar, slope_bar) = law, bars
    if not bend:
        c_bar = -weight_bar * exp(-c - d * x)
        return mean_bar * b + c_bar * d, (mean_bar, mean_bar * x + slope_bar, c_bar, c_bar * x)
    m, w = a + b * v, c * v + d
    root = sqrt(m * m + 2 * w)
    mode = 0.5 * (m + root)
    inverse_vol, inverse_root, ratio = 1 / sqrt(mode), 1 / root, mode / (mode + bend)
    inverse_mode, inverse_w = inverse_vol * inverse_vol, 1 / w
    x_mode = 0.5 * inverse_vol * (1 + bend * inverse_mode)

    log_weight_bar = weight_bar * 4 * root * ratio * ratio * inverse_w
    numerator_bar = slope_bar * v_x * x_mode * inverse_root
    log_slope_bar = numerator_bar * (mode * b + 0.5 * c)
    mode_bar = mean_bar * x_mode + numerator_bar * b
    mode_bar += (2 * (1 - ratio) * log_weight_bar - (1.5 - ratio) * log_slope_bar) * inverse_mode
    root_bar = 0.5 * mode_bar + (log_weight_bar - log_slope_bar) * inverse_root
    m_bar = 0.5 * mode_bar + root_bar * m * inverse_root
    w_bar = root_bar * inverse_root - log_weight_bar * inverse_w
    b_bar, c_bar = m_bar * v + numerator_bar * mode, w_bar * v + 0.5 * numerator_bar
    return (m_bar * b + w_bar * c) * v_x, (m_bar, b_bar, c_bar, w_bar)
