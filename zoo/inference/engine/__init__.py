"""Compiling a model's density, and running a sampler on it."""

from zoo.inference.engine._bridge import MIN_DRAWS, bridge_ratios
from zoo.inference.engine._compile import CompiledModel
from zoo.inference.engine._fingerprint import graph_lines, is_plain
from zoo.inference.engine._loop import Mixing, SamplingLoop
from zoo.inference.engine._nuts import run_nuts
from zoo.inference.engine._prepare import Start, prepare
from zoo.inference.engine._stand_in import Outcome
from zoo.inference.engine._sweeps import Sweeps
