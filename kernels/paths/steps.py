"""The smoother's coordinates for a variance, and one step of the variance in each.

With a positive `bend` the coordinate is ``x = vol - bend / vol``: the volatility, in which a
square-root variance has shocks of constant size, bent near zero so that it covers the real line.
A step is ``v' ~ N(a + b v, c v + d)`` given v' > 0. In x it is close to the normal law with the
mode and curvature that it has in the volatility.

With a negative `bend` the steps are the same, but the volatility is ``softplus(x / s) s`` for
s = -bend. That suits an exact transition, whose density falls off only as a power of the variance
near zero, and would have heavy tails in the first coordinate.

With a `bend` of zero the coordinate is ``x = log v``, and a step is normal with the mean
``a + b x`` and the precision ``c exp(d x)``.
"""

from math import exp, expm1, log, log1p, sqrt

from custom_ops.kernels.compiling import inlined

type Step = tuple[float, float, float, float]  # a, b, c, d


@inlined
def _bent(vol: float, bend: float) -> tuple[float, float, float]:
    """x at a volatility, its derivative, and the derivative of the log of that."""
    if bend < 0:
        gap = -expm1(vol / bend)
        return vol - bend * log(gap), 1 / gap, (1 / gap - 1) / bend
    inverse = 1 / vol
    extra = bend * inverse * inverse
    return vol - bend * inverse, 1 + extra, -2 * extra * inverse / (1 + extra)


@inlined
def coordinate(v: float, bend: float) -> float:
    """x at the variance v."""
    return _bent(sqrt(v), bend)[0] if bend else log(v)


@inlined
def variance(x: float, bend: float) -> tuple[float, float, float]:
    """v at the coordinate x, dv/dx, and the derivative of log dv/dx."""
    if not bend:
        v = exp(x)
        return v, v, 1.0
    if bend < 0:
        small = exp(abs(x) / bend)
        vol, slope = max(x, 0.0) - bend * log1p(small), (1.0 if x > 0 else small) / (1 + small)
        return vol * vol, 2 * vol * slope, slope / vol - (1 - slope) / bend
    root = sqrt(x * x + 4 * bend)
    v, inverse = 0.25 * (x + root) ** 2, 1 / root
    return v, 2 * v * inverse, (2 - x * inverse) * inverse


@inlined
def _growth(d: float, x: float) -> float:
    # LLVM would compute a plain exp ahead of the branch, and each date would wait for it.
    return 1 + expm1(d * x) if d else 1.0


@inlined
def step(x: float, v: float, v_x: float, law: Step, bend: float) -> tuple[float, float, float]:
    """The mean and precision of the next x, and the mean's derivative in x."""
    a, b, c, d = law
    if not bend:
        return a + b * x, c * _growth(d, x), b
    m, w = a + b * v, c * v + d
    root = sqrt(m * m + 2 * w)
    mode = 0.5 * (m + root)
    vol = sqrt(mode)
    mean, x_vol, _ = _bent(vol, bend)
    return (
        mean,
        4 * root / (w * x_vol * x_vol),
        (mode * b + 0.5 * c) * x_vol * v_x / (2 * vol * root),
    )


@inlined
def step_adjoint(
    x: float, v: float, v_x: float, law: Step, bend: float, bars: tuple[float, float, float]
) -> tuple[float, Step]:
    """Pull cotangents of `step`'s results back to x and the law.

    The one in x is right only if the slope's cotangent is zero.
    """
    (a, b, c, d), (mean_bar, weight_bar, slope_bar) = law, bars
    if not bend:
        c_bar = weight_bar * _growth(d, x)
        law_bar = mean_bar, mean_bar * x + slope_bar, c_bar, c_bar * c * x
        return mean_bar * b + c_bar * c * d, law_bar
    m, w = a + b * v, c * v + d
    root = sqrt(m * m + 2 * w)
    mode = 0.5 * (m + root)
    vol, inverse_root, inverse_w = sqrt(mode), 1 / root, 1 / w
    _, x_vol, bending = _bent(vol, bend)
    vol_mode = 0.5 / vol

    log_weight_bar = weight_bar * 4 * root * inverse_w / (x_vol * x_vol)
    numerator_bar = slope_bar * v_x * x_vol * vol_mode * inverse_root
    log_slope_bar = numerator_bar * (mode * b + 0.5 * c)
    vol_bar = mean_bar * x_vol + (log_slope_bar - 2 * log_weight_bar) * bending
    mode_bar = (vol_bar - 2 * log_slope_bar * vol_mode) * vol_mode + numerator_bar * b
    root_bar = 0.5 * mode_bar + (log_weight_bar - log_slope_bar) * inverse_root
    m_bar = 0.5 * mode_bar + root_bar * m * inverse_root
    w_bar = root_bar * inverse_root - log_weight_bar * inverse_w
    b_bar, c_bar = m_bar * v + numerator_bar * mode, w_bar * v + 0.5 * numerator_bar
    return (m_bar * b + w_bar * c) * v_x, (m_bar, b_bar, c_bar, w_bar)
