"""The papers' approximate pricers."""

from custom_ops.kernels.papers.gamma_scheme import POINTS, gamma_values
from custom_ops.kernels.papers.gaussian_scheme import gaussian_values
from custom_ops.kernels.papers.gbs import BLOCK, alfonsi_sample, gbs_average
from custom_ops.kernels.papers.loglinear_moments import MAX_STEPS
from custom_ops.kernels.papers.loglinear_monte_carlo import brute_force_values, gaussian_draw_values
