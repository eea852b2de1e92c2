"""The densities of one step: Heston's exact one, and a return's with jumps."""

from custom_ops.kernels.densities.bridge import variance_logp
from custom_ops.kernels.densities.conditional import log_integrals
from custom_ops.kernels.densities.return_density import return_logp
