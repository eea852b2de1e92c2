"""From a model to a fit: compiling, the samplers and their loop, and surrogate prices."""

from zoo.sampling._attach import attach, bridge_of
from zoo.sampling._compile import Start, graph_lines, is_plain, prepare
from zoo.sampling._finishing import MAX_SE, MIN_DRAWS, bridge_estimate
from zoo.sampling._fit import DEFAULTS, check_memory, checked_settings, fit, verdict
from zoo.sampling._sample import Mixing, sample, sampling_loop
from zoo.sampling._surrogate import Outcome
