"""One step of the variance and of the price."""

from zoo.equations.steps._co_jump_returns import CoJumpReturns
from zoo.equations.steps._co_jumps import MatchedWithJumps
from zoo.equations.steps._constant import Unmoving
from zoo.equations.steps._euler import Euler
from zoo.equations.steps._exact import Exact
from zoo.equations.steps._general import GENERAL_STEPS, default_step
from zoo.equations.steps._jump_returns import JumpReturns, jump_posterior
from zoo.equations.steps._log_steps import LogEuler, OrnsteinUhlenbeck
from zoo.equations.steps._matched import Matched
from zoo.equations.steps._matched_pair import MatchedPair, PairGivenReturn
from zoo.equations.steps._returns import Kept, Returns
from zoo.equations.steps._student_t import RETURN_DF
from zoo.equations.steps._transition import Transition
