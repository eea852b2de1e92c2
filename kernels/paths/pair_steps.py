"""One step of two square-root factors given its return, as a normal law in their variances.

Factor i gives the return the variance ``u[i] = c[i] v[i] + d[i]``, and has a share ``s[i]`` of the
sum. The next variances have

    the mean        a[i] + b[i] v[i] + kick[i] s[i]
    the precision   diag(tightness / u) + shown lean lean' / (left . u)

where kick is rho sigma times the return's surprise, tightness is 1 / sigma^2, lean is rho / sigma
and left is ``1 - shown rho^2``. `shown` is 1 if the return is known, and 0 if it is missing.

`laws` has a row for each step: those eight pairs in the order of `_A` to `_LEFT`, and then shown.
"""

from custom_ops.kernels.compiling import inlined
from custom_ops.kernels.paths.pair_smoother import (
    Floats,
    Matrix,
    Pair,
    add_into,
    added,
    applied,
    dot,
    outer,
    pair_at,
    symmetric,
    transposed,
)

_A, _B, _C, _D, _KICK, _TIGHTNESS, _LEAN, _LEFT, _SHOWN = range(0, 18, 2)


@inlined
def _times(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0], x[1] * y[1]


@inlined
def _parts(laws: Floats, t: int, v: Pair) -> tuple[Pair, float, float, Pair]:
    """u, one over its sum, the first factor's share, and the slopes of that in v."""
    c, d = pair_at(laws, t, _C), pair_at(laws, t, _D)
    u = c[0] * v[0] + d[0], c[1] * v[1] + d[1]
    per_total = 1 / (u[0] + u[1])
    share = u[0] * per_total
    return u, per_total, share, (c[0] * (1 - share) * per_total, -c[1] * share * per_total)


@inlined
def pair_step(laws: Floats, t: int, v: Pair) -> tuple[Pair, Matrix, Matrix]:
    """The mean and precision of the next variances, and the mean's slopes in v."""
    u, _, share, share_slopes = _parts(laws, t, v)
    a, b, kick = pair_at(laws, t, _A), pair_at(laws, t, _B), pair_at(laws, t, _KICK)
    tightness, lean = pair_at(laws, t, _TIGHTNESS), pair_at(laws, t, _LEAN)
    mean = a[0] + b[0] * v[0] + kick[0] * share, a[1] + b[1] * v[1] + kick[1] * (1 - share)
    alone = tightness[0] / u[0], 0.0, 0.0, tightness[1] / u[1]
    together = outer(lean, lean, laws[t, _SHOWN] / dot(pair_at(laws, t, _LEFT), u))
    through_share = outer((kick[0], -kick[1]), share_slopes, 1.0)
    return mean, added(alone, together, 1.0), added((b[0], 0.0, 0.0, b[1]), through_share, 1.0)


@inlined
def pair_step_adjoint(
    laws: Floats, t: int, v: Pair, bars: tuple[Pair, Matrix, Matrix], laws_bar: Floats
) -> Pair:
    """Pull cotangents of `pair_step`'s results back to v, and add those of the law."""
    mean_bar, weight_bar, slopes_bar = bars
    u, per_total, share, share_slopes = _parts(laws, t, v)
    b, c, kick = pair_at(laws, t, _B), pair_at(laws, t, _C), pair_at(laws, t, _KICK)
    tightness, lean = pair_at(laws, t, _TIGHTNESS), pair_at(laws, t, _LEAN)
    left, signed_kick = pair_at(laws, t, _LEFT), (kick[0], -kick[1])

    per_left = 1 / dot(left, u)
    strength, turned = laws[t, _SHOWN] * per_left, applied(symmetric(weight_bar), lean)
    shown_bar = dot(lean, turned) * per_left
    left_bar = -shown_bar * strength
    tightness_bar = weight_bar[0] / u[0], weight_bar[3] / u[1]

    kick_bar = applied(slopes_bar, share_slopes)
    share_slopes_bar = applied(transposed(slopes_bar), signed_kick)
    direct_c_bar = _times(share_slopes_bar, ((1 - share) * per_total, -share * per_total))
    share_bar = dot(mean_bar, signed_kick) - dot(share_slopes_bar, c) * per_total
    total_bar = -(dot(share_slopes_bar, share_slopes) + share_bar * share) * per_total
    first_bar = total_bar + share_bar * per_total - tightness_bar[0] * tightness[0] / u[0]
    second_bar = total_bar - tightness_bar[1] * tightness[1] / u[1]
    u_bar = first_bar + left_bar * left[0], second_bar + left_bar * left[1]

    add_into(laws_bar, t, _A, mean_bar)
    add_into(laws_bar, t, _B, _times(mean_bar, v))
    add_into(laws_bar, t, _B, (slopes_bar[0], slopes_bar[3]))
    add_into(laws_bar, t, _C, _times(u_bar, v))
    add_into(laws_bar, t, _C, direct_c_bar)
    add_into(laws_bar, t, _D, u_bar)
    add_into(laws_bar, t, _KICK, _times(mean_bar, (share, 1 - share)))
    add_into(laws_bar, t, _KICK, (kick_bar[0], -kick_bar[1]))
    add_into(laws_bar, t, _TIGHTNESS, tightness_bar)
    add_into(laws_bar, t, _LEAN, (2 * strength * turned[0], 2 * strength * turned[1]))
    add_into(laws_bar, t, _LEFT, (left_bar * u[0], left_bar * u[1]))
    laws_bar[t, _SHOWN] += shown_bar
    return mean_bar[0] * b[0] + u_bar[0] * c[0], mean_bar[1] * b[1] + u_bar[1] * c[1]
