"""The papers' Metropolis and Gibbs updates, as PyMC step methods.

They move a model's variables in their own units, whatever coordinates NUTS has for them, so they
mix freely with it in ``pm.sample(step=...)``. Each reports `accepted`, its share of accepted moves.
"""

from zoo.steps._conjugate import Conjugate
from zoo.steps._jumps import JumpGibbs
from zoo.steps._parameters import RandomWalk, Tailored
from zoo.steps._paths import KalmanBlocks, SingleSite
from zoo.steps._schemes import paper_scheme
from zoo.steps._target import Target, target_of

__all__ = [
    "Conjugate",
    "JumpGibbs",
    "KalmanBlocks",
    "RandomWalk",
    "SingleSite",
    "Tailored",
    "paper_scheme",
]
