"""Slow, obvious versions of what the package computes. They share no code with it."""

import numpy as np
from scipy import integrate, optimize, special, stats


def jump_exponent(z, intensity, mean, sd):
    """log E exp(z Y) for a year's compensated normal jumps Y."""
    return intensity * (np.expm1(z * mean + (z * sd) ** 2 / 2) - z * np.expm1(mean + sd**2 / 2))


def heston_exponent_by_ode(u, tau, v, kappa, kappa_theta, sigma, rho, jumps=(0, 0, 0)):
    """log E exp((1/2 + iu) X), by integrating the Riccati equations."""
    z = 0.5 + 1j * u
    source = (z * z - z) / 2 + jump_exponent(z, *jumps)

    def slope(_, y):
        return [y[1], source - (kappa - rho * sigma * z) * y[1] + (sigma * y[1]) ** 2 / 2]

    a, b = integrate.solve_ivp(slope, (0, tau), [0j, 0j], "DOP853", rtol=1e-13, atol=1e-16).y[:, -1]
    return kappa_theta * a + v * b


def heston_call(
    k, tau, v, kappa, kappa_theta, sigma, rho, jumps=(0, 0, 0), constant_rate=False, base=0
):
    """The call over the forward: the textbook characteristic function, on Gauss-Legendre panels.

    `base` is the rate of more such jumps, which is constant.
    """
    points, weights = np.polynomial.legendre.leggauss(24)
    speed = abs(k) + abs(rho) * (v + kappa_theta * tau) / sigma + 1e-3
    count = jumps[0] * tau * (1 if constant_rate else v + kappa_theta * tau) + base * tau
    speed += (count + 3 * np.sqrt(count) + 3) * (abs(jumps[1]) + jumps[2])
    total, low, width = 0.0, 0.0, 0.25
    while True:
        widths = np.minimum(width * 1.3 ** np.arange(1, 41), 10 / speed)
        ends = low + np.cumsum(widths)
        u = (ends - widths / 2)[:, None] + widths[:, None] / 2 * points
        q, b = u * u + 0.25, kappa - rho * sigma * (0.5 + 1j * u)
        jump = jump_exponent(0.5 + 1j * u, *jumps)
        d = np.sqrt(b * b + sigma**2 * (q - 2 * jump * (not constant_rate)))
        g, decay = (b - d) / (b + d), np.exp(-d * tau)
        exponent = kappa_theta * ((b - d) * tau - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent += v * (b - d) * (1 - decay) / (1 - g * decay)
        outside = constant_rate * jump + jump_exponent(0.5 + 1j * u, base, *jumps[1:])
        integrand = np.exp(exponent / sigma**2 + tau * outside - 1j * u * k) / q
        total += (integrand.real * weights * widths[:, None] / 2).sum()
        low, width = ends[-1], widths[-1]
        if np.abs(integrand[-5:]).max() * low < 1e-13:
            return 1 - np.exp(k / 2) * total / np.pi


def heston_prices(quotes, v, p, *jumps):
    """Discounted prices of a table of quotes, where v is a dated Series."""
    prices = []
    for q in quotes.itertuples():
        risk_neutral = p["kappa"] + p["lam"], p["kappa"] * p["theta"], p["sigma"], p["rho"]
        k = np.log(q.strike / q.forward)
        call = q.forward * heston_call(k, q.maturity, v[q.date], *risk_neutral, *jumps)
        prices.append(q.discount * (call - (q.type == "put") * (q.forward - q.strike)))
    return np.array(prices)


def heston_euler_logp(returns, dt, v, p):
    """The joint log density of returns and variances, from the bivariate normal step."""
    spread = np.log(1 + p["sigma"] ** 2 / (2 * p["kappa"] * p["theta"]))
    total = stats.lognorm.logpdf(v[0], np.sqrt(spread), scale=p["theta"] * np.exp(-spread / 2))
    for r, h, now, then in zip(returns, dt, v[:-1], v[1:], strict=True):
        mean = [(p["mu"] - now / 2) * h, now + p["kappa"] * (p["theta"] - now) * h]
        cross = p["rho"] * p["sigma"]
        covariance = now * h * np.array([[1, cross], [cross, p["sigma"] ** 2]])
        total += stats.multivariate_normal.logpdf([r, then], mean, covariance)
        total -= stats.norm.logsf(0, mean[1], np.sqrt(covariance[1, 1]))
    return total


def vega_error(quotes, vol, model_price):
    """The price error over the vega, and the price, were the quotes at these volatilities."""
    forward, strike, tau, discount = quotes[["forward", "strike", "maturity", "discount"]].values.T
    d1 = np.log(forward / strike) / (vol * np.sqrt(tau)) + vol * np.sqrt(tau) / 2
    call = forward * stats.norm.cdf(d1) - strike * stats.norm.cdf(d1 - vol * np.sqrt(tau))
    price = discount * (call - (quotes["type"] == "put").to_numpy() * (forward - strike))
    return (price - model_price) / (discount * forward * np.sqrt(tau) * stats.norm.pdf(d1)), price


def quote_logp(quotes, model_price, errors, p):
    """Pointwise log densities of the quoted prices."""
    law = stats.t(p["error_df"]) if errors.student_t else stats.norm()
    price = quotes["price"].to_numpy()
    if errors.kind == "log":
        error = np.log(price / model_price) / p["error_scale"]
        return law.logpdf(error) - np.log(p["error_scale"] * price)
    scale = p["error_scale"]
    if errors.kind == "vega":
        # The error and the price are both functions of the quote's implied volatility.
        (error, _), (high, dear), (low, cheap) = (
            vega_error(quotes, quotes["implied_vol"].to_numpy() + step, model_price)
            for step in (0, 1e-5, -1e-5)
        )
        return law.logpdf(error / scale) + np.log((high - low) / (dear - cheap) / scale)
    if errors.regression:
        model_price = p["intercept"] + p["slope"] * model_price
    return law.logpdf((price - model_price) / scale) - np.log(scale)


def heston_vix(v, p):
    """The root of the risk-neutral mean variance, averaged over 30 days by quadrature."""
    horizon, kappa_q = 30 / 365, p["kappa"] + p["lam"]

    def slope(_, y):
        return np.concatenate([p["kappa"] * p["theta"] - kappa_q * y[: len(v)], y[: len(v)]])

    solved = integrate.solve_ivp(slope, (0, horizon), np.r_[v, 0 * v], rtol=1e-12, atol=1e-15)
    return np.sqrt(solved.y[len(v) :, -1] / horizon)


def heston_grid_smoother(returns, dt, p):
    """A grid of variances, and each date's posterior weights on it, by two-way sums."""
    vol = np.linspace(0.001, 0.9, 900)
    v, now, spread = (
        vol**2,
        vol[:, None] ** 2,
        np.log1p(p["sigma"] ** 2 / (2 * p["kappa"] * p["theta"])),
    )
    mean, root = now + p["kappa"] * (p["theta"] - now) * dt, np.sqrt(now * dt)
    shock = (v - mean) / (p["sigma"] * root)
    step = stats.norm.pdf(shock) * vol / root / stats.norm.cdf(mean / (p["sigma"] * root))
    centre = (p["mu"] - now / 2) * dt + p["rho"] * root * shock
    kernels = [step * stats.norm.pdf(r, centre, root * np.sqrt(1 - p["rho"] ** 2)) for r in returns]
    forward = [stats.lognorm.pdf(v, np.sqrt(spread), scale=p["theta"] * np.exp(-spread / 2)) * vol]
    backward = [np.ones(len(v))]
    for early, late in zip(kernels, kernels[::-1], strict=True):
        forward.append(forward[-1] @ early)
        backward.insert(0, late @ backward[0])
    weights = np.array(forward) * backward
    return v, weights / weights.sum(axis=1, keepdims=True)


def brute_force_calls(k, tau, v, drift, diffusion, rho, paths, steps, seed):
    """Calls over the forward for dv = drift dt + diffusion dW, and the mean average variance.

    Antithetic Euler steps of log v, priced by Black's formula given each path. Richardson's rule on
    the same shocks at half the number of steps removes the steps' first-order bias, and the forward
    serves as a control variate.
    """
    rng, states = np.random.default_rng(seed), np.zeros((2, 3, paths))
    states[:, 0] = np.log(v)

    def advance(state, dt, shock):
        level = np.exp(state[0])
        size = diffusion(level) / level
        state[0] += (drift(level) / level - size**2 / 2) * dt + size * shock
        state[1:] += level * dt, np.sqrt(level) * shock

    for _ in range(steps // 2):
        shocks = np.sqrt(tau / steps) * rng.normal(size=(2, paths // 2))
        shocks = np.hstack([shocks, -shocks])
        for shock in shocks:
            advance(states[0], tau / steps, shock)
        advance(states[1], 2 * tau / steps, shocks.sum(axis=0))

    results = []
    for _, total, martingale in states:
        forward, sd = np.exp(rho * martingale - rho**2 * total / 2), np.sqrt((1 - rho**2) * total)
        d1 = (np.log(forward) - k[:, None]) / sd + sd / 2
        calls = forward * stats.norm.cdf(d1) - np.exp(k[:, None]) * stats.norm.cdf(d1 - sd)
        controls = np.array([np.ones(paths), forward - 1, martingale**2 - total]).T
        results.append(np.r_[np.linalg.lstsq(controls, calls.T)[0][0], total.mean() / tau])
    return np.split(2 * results[0] - results[1], [len(k)])


def matched_shock(v_next, mean, variance):
    """The normal shock behind a matched step, and the step's log density, without the table."""
    x, (e, weights) = variance / mean**2, np.polynomial.hermite_e.hermegauss(150)
    t, weights = np.sqrt(1 + np.log1p(x) / 4), weights / weights.sum()

    def moment(b, power):
        return weights @ np.logaddexp(0, b + t * e) ** (2 * power)

    b = optimize.brentq(lambda b: moment(b, 2) / moment(b, 1) ** 2 - 1 - x, -10, 1e4, xtol=1e-13)
    softplus = np.sqrt(v_next / mean * moment(b, 1))
    y = softplus + np.log1p(-np.exp(-softplus))
    slope = 2 * v_next / softplus * special.expit(y) * t
    return (y - b) / t, stats.norm.logpdf((y - b) / t) - np.log(slope)


def square_root_moments(v, dt, p):
    """The mean and variance of Heston's next variance, from its noncentral chi-square law."""
    scale = p["sigma"] ** 2 * -np.expm1(-p["kappa"] * dt) / (4 * p["kappa"])
    df = 4 * p["kappa"] * p["theta"] / p["sigma"] ** 2
    return stats.ncx2.stats(df, v * np.exp(-p["kappa"] * dt) / scale, scale=scale)


def matched_return(v, dt, p):
    """Given a path of matched Heston steps: each return's annual variance, and its leverage."""
    mean, variance = square_root_moments(v[:-1], dt, p)
    surprise = (v[1:] - mean) / np.sqrt(variance)
    return (v[:-1] + v[1:]) / 2, p["rho"] * np.sqrt((v[:-1] + mean) / 2 * dt) * surprise


def heston_matched_logp(returns, dt, v, p):
    """The joint log density of returns and variances under the default step."""
    spread = np.log(1 + p["sigma"] ** 2 / (2 * p["kappa"] * p["theta"]))
    total = stats.lognorm.logpdf(v[0], np.sqrt(spread), scale=p["theta"] * np.exp(-spread / 2))
    steps = zip(v[1:], *square_root_moments(v[:-1], dt, p), strict=True)
    total += sum(matched_shock(*step)[1] for step in steps)
    variance, leverage = matched_return(v, dt, p)
    centre, sd = (p["mu"] - variance / 2) * dt, np.sqrt((1 - p["rho"] ** 2) * variance * dt)
    return total + stats.norm.logpdf(returns, centre + leverage, sd).sum()


def composite_exponent(u, tau, factors, jumps=(0, 0, 0, 0, 0)):
    """log E exp((1/2 + iu) X) for an array of u, by integrating the equations in time.

    Each factor is (v, kappa, theta, sigma, rho), and `jumps` the last five arguments of SVCJ.
    """
    z = 0.5 + 1j * np.atleast_1d(u)
    v, kappa, theta, sigma, rho = np.array(factors, float).T[:, :, None]
    intensity, mean, sd, variance_jump, slope = jumps

    def moment(z, b):
        return np.exp(z * mean + (z * sd) ** 2 / 2) / (1 - variance_jump * (slope * z + b))

    def rates(_, y):
        b = y.reshape(-1, len(z))[1:]
        of_jumps = intensity * (moment(z, b[0]) - 1 - z * (moment(1, 0) - 1))
        of_b = (z * z - z) / 2 - (kappa - rho * sigma * z) * b + (sigma * b) ** 2 / 2
        return np.r_[(kappa * theta * b).sum(axis=0) + of_jumps, of_b.ravel()]

    start = np.zeros((len(factors) + 1) * len(z), complex)
    solved = integrate.solve_ivp(rates, (0, tau), start, "DOP853", [tau], rtol=1e-12, atol=1e-14)
    a, *b = solved.y.reshape(-1, len(z))
    return a + (v * b).sum(axis=0)


def composite_calls(k, tau, factors, jumps=(0, 0, 0, 0, 0)):
    """Calls over the forward, from `composite_exponent` on Gauss-Legendre panels."""
    points, weights = np.polynomial.legendre.leggauss(24)
    total, low, width = 0.0, 0.0, 0.25
    while True:
        widths = np.minimum(width * 1.3 ** np.arange(1, 21), 10 / (np.abs(k).max() + 1))
        ends = low + np.cumsum(widths)
        u = ((ends - widths / 2)[:, None] + widths[:, None] / 2 * points).ravel()
        integrand = np.exp(composite_exponent(u, tau, factors, jumps)) / (u * u + 0.25)
        terms = integrand * np.outer(widths / 2, weights).ravel()
        total += (np.exp(-1j * np.outer(k, u)) @ terms).real
        low, width = ends[-1], widths[-1]
        if np.abs(integrand[-120:]).max() * low < 1e-11:
            return 1 - np.exp(k / 2) * total / np.pi
