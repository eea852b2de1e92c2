"""Log-linear option values by antithetic Monte Carlo (Cheng et al. 2007, section 5).

Both pricers draw the integrals U and V of `loglinear_moments` and average Black's formula over
them. A sample is stored as two slots a block, U and V, with a draw in the real part and its
antithetic twin in the imaginary part. Quotes that differ only in strike share one sample.
"""

from math import exp as scalar_exp
from math import inf, log
from math import sqrt as scalar_sqrt

import numpy as np

from custom_ops.kernels.black import black, unspanned
from custom_ops.kernels.compiling import helper, inlined, kernel
from custom_ops.kernels.grouping import Floats, Indices, run_end
from custom_ops.kernels.papers.loglinear_moments import SLOT, Law, law_of, step_count
from custom_ops.kernels.vector.elementary import exp
from custom_ops.kernels.vector.lanes import (
    WIDTH,
    Lanes,
    lane_numbers,
    load,
    pair,
    sqrt,
    store,
    total,
    where_less,
)

_BATCH = 64  # blocks of paths that advance together: few enough to stay in the fastest cache


@kernel
def brute_force_values(
    k: Floats,
    sign: Floats,
    maturity: Floats,
    v: Floats,
    parameters: Floats,
    order: Indices,
    steps_per_year: float,
    pairs: int,
    rng: np.random.Generator,
) -> Floats:
    """Calls (sign 1) or puts (-1) per unit of discounted forward, and their standard errors.

    The other arguments are those of `gaussian_values`. The result has two rows.
    """
    out = np.full((2, len(k)), np.nan)
    sample = np.empty(2 * _blocks(pairs) * SLOT)
    stop = 0
    while stop < len(k):
        start, stop = stop, run_end(maturity, parameters, order, stop)
        tau, law = maturity[order[start]], law_of(parameters, order[start])
        n = step_count(tau, law, steps_per_year)
        variance = -1.0
        for i in order[start:stop]:
            if n == 0 or not 0 < v[i] < inf:
                continue
            if v[i] != variance:
                variance = v[i]
                _simulate(sample, pairs, tau, n, law, variance, rng)
            out[0, i], out[1, i] = _average(sample, pairs, law[3], k[i], sign[i])
    return out


@kernel
def gaussian_draw_values(
    k: Floats, rho: Floats, moments: Floats, order: Indices, pairs: int, rng: np.random.Generator
) -> Floats:
    """GS(N): the values of `gaussian_values`, from draws with the moments in its last rows.

    A pair is redrawn if either U is not positive. That keeps the means of U and V.
    """
    out = np.full(len(k), np.nan)
    sample = np.ones(2 * _blocks(pairs) * SLOT)
    drawn = (np.nan, np.nan, np.nan, np.nan)
    for i in order:
        wanted = moments[0, i], moments[1, i], moments[2, i], moments[3, i]
        mean, spread, loading, residual = wanted
        # Beyond this spread, next to every draw would be refused.
        if not (spread < 1e3 * mean < inf and abs(loading) + residual < inf):
            continue
        if wanted != drawn:
            drawn = wanted
            for draw in range(pairs):
                t = rng.standard_normal()
                while spread * abs(t) >= mean:
                    t = rng.standard_normal()
                V = loading * t + residual * rng.standard_normal()
                at = 2 * SLOT * (draw // WIDTH) + draw % WIDTH
                sample[at], sample[at + WIDTH] = mean + spread * t, mean - spread * t
                sample[at + SLOT], sample[at + SLOT + WIDTH] = V, -V
        out[i] = _average(sample, pairs, rho[i], k[i], 1.0)[0] - max(1 - scalar_exp(k[i]), 0.0)
    return out


@inlined
def _blocks(pairs: int) -> int:
    return (pairs + WIDTH - 1) // WIDTH


@helper
def _simulate(
    sample: Floats, pairs: int, tau: float, n: int, law: Law, v: float, rng: np.random.Generator
) -> None:
    """Fill the sample from Euler paths.

    A step's volatility is a level common to all paths times exp(noise), and the twin's is the
    level over the same exponential.
    """
    intercept, kappa, sigma, _ = law
    dt = tau / n
    b, half_c = 1 - kappa * dt, 0.5 * sigma * scalar_sqrt(dt)
    levels, x = np.empty(n), log(v)
    for step in range(n):
        levels[step] = scalar_sqrt(dt) * scalar_exp(0.5 * x)
        x = intercept * dt + b * x
    sample[:] = 0.0
    state = np.empty(_BATCH * SLOT)  # the noise so far, and the next shock
    for first in range(0, _blocks(pairs), _BATCH):
        count = min(_BATCH, _blocks(pairs) - first)
        state[:] = 0.0
        for level in levels:
            for block in range(count):
                for lane in range(WIDTH):
                    state[block * SLOT + WIDTH + lane] = rng.standard_normal()
            for block in range(count):
                now, slot = load(state, block), 2 * (first + block)
                noise, shock = now.real, now.imag
                factor = exp(noise)
                up, down = level * factor, level / factor
                store(sample, slot, load(sample, slot) + pair(up * up, down * down))
                store(sample, slot + 1, load(sample, slot + 1) + pair(up, -down) * shock)
                store(state, block, pair(b * noise + half_c * shock, shock))


@helper
def _average(sample: Floats, pairs: int, rho: float, k: float, sign: float) -> tuple[float, float]:
    """The mean value and its standard error, which counts pairs because twins are dependent."""
    strike, centre = scalar_exp(k), 0.0
    first = second = pair(0.0, 0.0).real
    for block in range(_blocks(pairs)):
        U, V = load(sample, 2 * block), load(sample, 2 * block + 1)
        value = 0.5 * _conditional(U.real, V.real, rho, k, strike, sign)
        value += 0.5 * _conditional(U.imag, V.imag, rho, k, strike, sign)
        if block == 0:
            centre = value[0]  # so that a small variance is not lost to rounding
        gap = where_less(lane_numbers(), pairs - block * WIDTH, value - centre, 0.0)
        first += gap
        second += gap * gap
    mean = total(first) / pairs
    variance = total(second) / pairs - mean * mean
    if not variance < inf:
        return np.nan, np.nan
    return centre + mean, scalar_sqrt(max(variance, 0.0) / (pairs - 1))


@inlined
def _conditional(U: Lanes, V: Lanes, rho: float, k: float, strike: float, sign: float) -> Lanes:
    shift, deviation = rho * (V - 0.5 * rho * U), unspanned(rho) * sqrt(U)
    return black(exp(shift), strike, (shift - k) / deviation, deviation, sign)[0]
