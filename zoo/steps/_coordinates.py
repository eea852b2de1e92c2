"""Between the variables in their own units and the sampler's coordinates, which NUTS moves in."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor, flatten, interpreted, transformed
from zoo.steps._functions import Function, Layout, Source


class Coordinates:
    """A *point* has the transformed value of each variable, in the order of a state."""

    def __init__(
        self,
        source: Source,
        inputs: Mapping[Tensor, Tensor],
        of_states: Layout,
        start: Sequence[np.ndarray],
    ) -> None:
        self._model, self._rvs = source.model, list(inputs)
        self._is_plain = not any(self._model.rvs_to_transforms[rv] for rv in inputs)
        values = {rv.name: self._model.rvs_to_values[rv] for rv in inputs}
        forward = transformed(self._model, inputs)
        self.layout = Layout(values, interpreted(list(inputs.values()), forward)(*start))
        self._point = Function(source, "point", of_states, lambda: [flatten(forward)])
        self._state = Function(source, "state", self.layout, self._backward)
        self.functions = self._point, self._state

    def _backward(self) -> list[Tensor]:
        model, log_jacobian = self._model, pt.constant(0.0, dtype="float64")
        for rv in self._rvs:
            if transform := model.rvs_to_transforms[rv]:
                log_slope = transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs)
                log_jacobian += log_slope.sum()
        *variables, log_jacobian = model.replace_rvs_by_values([*self._rvs, log_jacobian])
        return [flatten(variables), log_jacobian]

    def point(self, state: np.ndarray) -> np.ndarray:
        return state if self._is_plain else self._point(state)[0]

    def state(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """With the log of the Jacobian, which a point's density has beside its state's."""
        if self._is_plain:
            return point, 0.0
        state, log_jacobian = self._state(point)
        return state, float(log_jacobian)

    def from_pymc(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        """The state at one of PyMC's points."""
        return self.state(self.layout.join([named[x.name] for x in self._values]))[0]

    def to_pymc(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `from_pymc`."""
        values = self.layout.split(self.point(state))
        return {x.name: value for x, value in zip(self._values, values, strict=True)}

    @property
    def _values(self) -> list[Tensor]:
        return list(self.layout.tensors.values())
