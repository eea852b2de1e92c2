"""The steps that suit any drift and diffusion."""

from zoo.equations.steps._euler import Euler
from zoo.equations.steps._matched import Lognormal, Matched

GENERAL_STEPS = {"matched": Matched, "lognormal": Lognormal, "euler": Euler}


def default_step(power: float) -> str:
    """A short step's skewness is in proportion to the diffusion's power: 1/2 or 1 is the nearer."""
    return "matched" if power < 0.75 else "lognormal"
