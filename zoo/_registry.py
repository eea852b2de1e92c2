"""The one list of the zoo's models, for the command and for `simulate`.

It holds only names, so that the command can check its arguments without importing PyMC.
"""

from typing import Any, NamedTuple


class Entry(NamedTuple):
    """A function of `zoo`, and the options that make it this model.

    The function's name is also that of its `Dynamics`, which takes the same options.
    """

    function: str
    options: dict[str, Any] = {}  # noqa: RUF012
    volatility: str | None = None
    """The name in `zoo.laws` of the specification that the function takes, if it takes one."""


MODELS = {
    "heston": Entry("heston"),
    "svj": Entry("svj"),
    "bates": Entry("svj", {"constant_rate": True}),
    "svcj": Entry("svcj"),
    "two-factor": Entry("two_factor"),
    "two-factor-jumps": Entry("two_factor", {"jumps": True}),
    "loglinear": Entry("loglinear"),
    "cev": Entry("stochastic_volatility", volatility="CEV"),
    "garch": Entry("stochastic_volatility", volatility="GARCH"),
    "three-halves": Entry("stochastic_volatility", volatility="THREE_HALVES"),
    "black-scholes": Entry("black_scholes"),
}
