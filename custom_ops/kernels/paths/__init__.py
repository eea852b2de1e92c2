"""Steps, draws and the smoother of a variance path, and errors that follow each other."""

from custom_ops.kernels.densities.jump_density import augmented_logp, draw_jumps
from custom_ops.kernels.paths.heston_draws import draw_steps
from custom_ops.kernels.paths.matched_step import shape_table
from custom_ops.kernels.paths.metropolis import (
    add_by_date,
    keep_sites,
    linear_model,
    propose_blocks,
    site_ratios,
)
from custom_ops.kernels.paths.panel import accumulate
from custom_ops.kernels.paths.smoother import linear_steps
