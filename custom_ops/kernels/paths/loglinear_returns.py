"""The log-linear model on returns alone: the smoother, the density and their gradient at once.

In x = log v the steps of `smoother` are linear, which leaves a fraction of its work. The names are
those of that module, but a step is indexed by the date that it leads to, and the first date's prior
counts as a step of slope zero.

rows : (7, T)
    The reference path's x, v and dv/dx; the pseudo-observation's g and diagonal; the returns that
    the smoother leans on, and 1 where one is known. Any further rows are not read.
observed : (2, T - 1)
    The returns that are scored, and 1 where there is one.
p : (7,)
    mu, and then level, kappa, sigma and rho in ``dx = (level - kappa x) dt + sigma dW``; the mean
    and standard deviation of the first x.
exact : bool
    Whether x takes its exact steps, or Euler's.
"""

from math import exp, expm1, inf, isfinite, log, pi, sqrt

import numpy as np

from custom_ops.kernels.compiling import helper, kernel
from custom_ops.kernels.paths.smoother import Floats


@helper
def _fading(dt: Floats, kappa: float, exact: bool) -> Floats:
    """How reversion within a step shortens it.

    Rows: the time that multiplies the drift; the shock's size over that of an Euler step; and the
    derivatives in kappa of the first and of the log of the second.
    """
    fading, last, row = np.empty((4, len(dt))), -1.0, (0.0, 1.0, 0.0, 0.0)
    for s in range(len(dt)):
        if not exact:
            row = dt[s], 1.0, 0.0, 0.0
        elif dt[s] != last:
            last, gone = dt[s], -expm1(-kappa * dt[s])
            time, left = gone / kappa, last * (1 - gone)
            time_slope = (left - time) / kappa
            size = sqrt(time * (1 - gone / 2) / last)
            row = time, size, time_slope, (time_slope / time - left / (2 - gone)) / 2
        fading[0, s], fading[1, s], fading[2, s], fading[3, s] = row
    return fading


@helper
def _steps(rows: Floats, dt: Floats, fading: Floats, p: Floats) -> Floats:
    """Rows offset, slope and weight; the return's move, and minus that move's derivative in mu."""
    mu, level, kappa, sigma, rho, mean, sd = p
    steps = np.empty((5, rows.shape[1]))
    offset, slope, weight, move, in_mu = steps[0], steps[1], steps[2], steps[3], steps[4]
    x, v, returns, known = rows[0], rows[1], rows[5], rows[6]
    time, size = fading[0], fading[1]
    offset[0], slope[0], weight[0] = mean - x[0], 0.0, 1 / (sd * sd)
    for s in range(len(dt)):
        scale = known[s] * size[s] / sqrt(v[s])
        move[s + 1], in_mu[s + 1] = (returns[s] - (mu - v[s] / 2) * dt[s]) * scale, dt[s] * scale
    for s in range(len(dt)):
        lean = rho * sigma * move[s + 1]
        offset[s + 1] = x[s] + (level - kappa * x[s]) * time[s] + lean - x[s + 1]
        slope[s + 1] = 1 - kappa * time[s] - lean / 2
    for s in range(len(dt)):
        weight[s + 1] = 1 / ((1 - known[s] * rho * rho) * (sigma * size[s]) ** 2 * dt[s])
    return steps


@helper
def _smooth(rows: Floats, steps: Floats, z: Floats) -> tuple[Floats, float]:
    """Rows h, J, the conditional variance, its root and the deviation; and the log of dx/dz."""
    tape, h, J = np.empty((5, len(z))), 0.0, 0.0
    for t in range(len(z) - 1, -1, -1):
        h, J = h + rows[3, t], J + rows[4, t]
        inverse = 1 / (J + steps[2, t])
        tape[0, t], tape[1, t], tape[2, t], tape[3, t] = h, J, inverse, sqrt(inverse)
        passed = steps[1, t] * steps[2, t] * inverse
        h, J = passed * (h - J * steps[0, t]), passed * (steps[1, t] * J)
    e, log_jacobian, product = 0.0, 0.0, 1.0
    for t in range(len(z)):
        share = steps[2, t] * tape[2, t]
        own = tape[0, t] * tape[2, t] + share * steps[0, t] + tape[3, t] * z[t]
        tape[4, t] = e = own + share * steps[1, t] * e
        product *= tape[3, t]
        if not 1e-100 < product < 1e100:
            log_jacobian, product = log_jacobian + log(product), 1.0
    return tape, log_jacobian + log(product)


@helper
def _density(
    x: Floats, vol: Floats, observed: Floats, dt: Floats, fading: Floats, p: Floats
) -> tuple[float, Floats, Floats]:
    """The log density of x and the returns, and its gradients in x and p."""
    mu, level, kappa, sigma, rho, mean, sd = p
    first, tight, per_sigma = (x[0] - mean) / sd, 1 / (1 - rho * rho), 1 / sigma
    logp, product, count, x_bar = -first * first / 2 - log(sd), 1.0, 0.0, np.empty(len(x))
    x_bar[0] = -first / sd
    mu_bar = level_bar = kappa_bar = sigma_bar = rho_bar = 0.0
    for s in range(len(dt)):
        known, root = observed[1, s], sqrt(dt[s])
        per_spread = 1 / (vol[s] * root)
        time, size, drift = fading[0, s], fading[1, s], level - kappa * x[s]
        per_sd = per_spread * vol[s] * per_sigma / size
        shock = (x[s + 1] - x[s] - drift * time) * per_sd
        score = (observed[0, s] - (mu - vol[s] * vol[s] / 2) * dt[s]) * per_spread
        score_bar = -known * (score - rho * shock) * tight
        logp += (score_bar * (score - rho * shock) - shock * shock - known * x[s]) / 2
        shock_bar = -shock - rho * score_bar
        x_bar[s + 1] = pull = shock_bar * per_sd
        x_bar[s] += (score_bar * (vol[s] * root - score) - known) / 2 - pull * (1 - kappa * time)
        mu_bar -= score_bar * dt[s] * per_spread
        level_bar -= pull * time
        log_sd_bar = -(shock_bar * shock + 1)
        kappa_bar += pull * (time * x[s] - drift * fading[2, s]) + log_sd_bar * fading[3, s]
        sigma_bar += log_sd_bar
        rho_bar += known * rho * tight - score_bar * (shock + rho * score_bar)
        count, product = count + known, product * size * (dt[s] if known else root)
        if not 1e-100 < product < 1e100:
            logp, product = logp - log(product), 1.0
    logp += count * log(tight) / 2 - len(dt) * log(sigma) - (len(x) + count) * log(2 * pi) / 2
    motion = mu_bar, level_bar, kappa_bar, sigma_bar * per_sigma, rho_bar
    return logp - log(product), x_bar, np.array([*motion, first / sd, (first * first - 1) / sd])


@helper
def _smooth_adjoint(steps: Floats, tape: Floats, z: Floats, x_bar: Floats) -> Floats:
    """Rows of cotangents: of the offset, slope, log weight and z. The log of dx/dz has 1."""
    bars, e_bar = np.empty((4, len(z))), 0.0
    for t in range(len(z) - 1, -1, -1):
        bars[3, t] = e_bar = e_bar + x_bar[t]
        e_bar *= steps[1, t] * steps[2, t] * tape[2, t]
    h_bar = J_bar = before = 0.0
    for t in range(len(z)):
        offset, slope, weight, e_bar = steps[0, t], steps[1, t], steps[2, t], bars[3, t]
        h, J, inverse, sd, e = tape[0, t], tape[1, t], tape[2, t], tape[3, t], tape[4, t]
        share, sent = weight * inverse, h_bar * (h - J * offset) + J_bar * slope * J
        sum_bar = -inverse * (e_bar * (e - sd * z[t] / 2) + 0.5 + slope * sent * share)
        bars[0, t] = share * (e_bar - h_bar * slope * J)
        bars[1, t] = share * (e_bar * before + sent + J_bar * slope * J)
        bars[2, t] = weight * sum_bar + share * (e_bar * (offset + slope * before) + slope * sent)
        bars[3, t], before = e_bar * sd, e
        J_bar = sum_bar + slope * share * (J_bar * slope - h_bar * offset)
        h_bar = e_bar * inverse + slope * share * h_bar
    return bars


@helper
def _steps_adjoint(rows: Floats, fading: Floats, p: Floats, steps: Floats, bars: Floats) -> Floats:
    """Pull the cotangents of the steps back to p."""
    _, level, kappa, sigma, rho, _, sd = p
    mu_bar = level_bar = kappa_bar = lean_bar = every = known = 0.0
    for s in range(fading.shape[1]):
        offset_bar, slope_bar, weight_bar = bars[0, s + 1], bars[1, s + 1], bars[2, s + 1]
        move_bar = (offset_bar - slope_bar / 2) * steps[3, s + 1]
        time_bar = offset_bar * (level - kappa * rows[0, s]) - slope_bar * kappa
        level_bar += offset_bar * fading[0, s]
        kappa_bar -= (offset_bar * rows[0, s] + slope_bar) * fading[0, s]
        kappa_bar += time_bar * fading[2, s]
        kappa_bar += (move_bar * rho * sigma - 2 * weight_bar) * fading[3, s]
        lean_bar += move_bar
        mu_bar -= (offset_bar - slope_bar / 2) * steps[4, s + 1]
        every, known = every + weight_bar, known + weight_bar * rows[6, s]
    sigma_bar = lean_bar * rho - 2 * every / sigma
    rho_bar = lean_bar * sigma + 2 * known * rho / (1 - rho * rho)
    motion = mu_bar * rho * sigma, level_bar, kappa_bar, sigma_bar, rho_bar
    return np.array([*motion, bars[0, 0], -2 * bars[2, 0] / sd])


@kernel
def loglinear_returns(
    z: Floats, p: Floats, rows: Floats, observed: Floats, dt: Floats, exact: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """The log density of z and the returns as an array of one, its gradients in z and p, and v."""
    if not len(z) == rows.shape[1] == observed.shape[1] + 1 == len(dt) + 1:
        raise ValueError("The data changed length after the model was built. Build a new model.")
    fading = _fading(dt, p[2], exact)
    steps = _steps(rows, dt, fading, p)
    tape, log_jacobian = _smooth(rows, steps, z)
    x, vol, v = np.empty(len(z)), np.empty(len(z)), np.empty(len(z))
    for t in range(len(z)):
        x[t] = rows[0, t] + tape[4, t]
        vol[t] = exp(x[t] / 2)
        v[t] = vol[t] * vol[t]
    logp, x_bar, p_bar = _density(x, vol, observed, dt, fading, p)
    bars, logp = _smooth_adjoint(steps, tape, z, x_bar), logp + log_jacobian
    p_bar += _steps_adjoint(rows, fading, p, steps, bars)
    return np.full(1, logp if isfinite(logp) else -inf), bars[3].copy(), p_bar, v
