import numpy as np


def jacobian(function, x, step=1e-5):
    """Central differences, with one column for each element of x."""
    steps = step * np.eye(len(x))
    return np.array([(function(x + e) - function(x - e)) / (2 * step) for e in steps]).T
