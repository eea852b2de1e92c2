"""Bayesian stochastic-volatility models, fitted to returns and option prices together.

`__init__.pyi` lists the public names. Each loads on first use, so that reading data does not wait
for PyMC.
"""

import lazy_loader as _lazy_loader

from zoo import _process

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
