"""The models, one file each: their equations and priors."""

from zoo.equations.dynamics import dynamics_from_record
from zoo.models._black_scholes import black_scholes, heston_variants
from zoo.models._heston import Heston, heston
from zoo.models._loglinear import loglinear
from zoo.models._simulate import simulate
from zoo.models._svcj import svcj
from zoo.models._svj import Svj, svj
from zoo.models._two_factor import two_factor
from zoo.models._volatility import Volatility, stochastic_volatility
