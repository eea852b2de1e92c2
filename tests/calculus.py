import numpy as np
import pymc as pm

from zoo.backend._evaluate import interpreted


def jacobian(function, x, step=1e-5):
    """Central differences, with one column for each element of x."""
    steps = step * np.eye(len(x))
    return np.array([(function(x + e) - function(x - e)) / (2 * step) for e in steps]).T


def untransformed_terms(model, point):
    """Each variable's log density at a point in the natural coordinates."""
    model = pm.model.transform.conditioning.remove_value_transforms(model)
    terms = interpreted(model.value_vars, model.logp(sum=False))
    values = terms(*(point[value.name] for value in model.value_vars))
    return dict(zip((rv.name for rv in model.basic_RVs), values, strict=True))
