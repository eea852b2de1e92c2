"""One step of the variance and of the price."""

from zoo.equations.transitions._co_jumps import CoJumpReturns, MatchedWithJumps
from zoo.equations.transitions._factors import MatchedSum
from zoo.equations.transitions._one_factor import (
    GENERAL_STEPS,
    Euler,
    Exact,
    LogEuler,
    Matched,
    OrnsteinUhlenbeck,
    Unmoving,
    default_step,
)
from zoo.equations.transitions._returns import RETURN_DF, JumpReturns, Kept, Returns, jump_posterior
from zoo.equations.transitions._transition import Around, Transition
