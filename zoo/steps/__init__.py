"""Metropolis and Gibbs updates, as PyMC step methods. None takes a gradient.

They mix freely with NUTS in ``pm.sample(step=...)``. Each reports `accepted`, its share of accepted
moves. Only the names in `__all__` are public.
"""

from zoo.steps._base import Chains, Step
from zoo.steps._interweave import Interweave, PathShocks
from zoo.steps._parameters import Conjugate, IntegerWalk, RandomWalk, Tailored
from zoo.steps._paths import JumpGibbs, KalmanBlocks, SingleSite
from zoo.steps._schemes import metropolis_scheme, paper_scheme
from zoo.steps._target import Target, target_of

__all__ = [
    "Conjugate",
    "IntegerWalk",
    "Interweave",
    "JumpGibbs",
    "KalmanBlocks",
    "PathShocks",
    "RandomWalk",
    "SingleSite",
    "Tailored",
    "metropolis_scheme",
    "paper_scheme",
]
