"""Parameters that any law can gain. Each is 0, and left out of the model, unless it has a prior."""

from zoo.equations._priors import Parameter, Prior
from zoo.equations._values import REAL

EQUITY_PREMIUM = Parameter(
    "equity_premium", "price growth for each unit of variance", REAL, Prior("Normal", mu=2, sigma=3)
)
LAM_SIGMA = Parameter(
    "lam_sigma",
    "log of the options' volatility of variance over the path's",
    REAL,
    Prior("Normal", mu=0, sigma=0.5),
    pricing_only=True,
)
LAM_RHO = Parameter(
    "lam_rho",
    "the options' leverage less the path's, in its arctanh",
    REAL,
    Prior("Normal", mu=0, sigma=0.5),
    pricing_only=True,
)
EXTRAS = (EQUITY_PREMIUM, LAM_SIGMA, LAM_RHO)
