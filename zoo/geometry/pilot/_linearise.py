"""Filling in a smoother's arrays for a given path and parameters."""

import numpy as np
import pytensor.tensor as pt

from custom_ops.kernels.paths import linear_steps
from zoo.backend import interpreted, unflatten
from zoo.equations import Values
from zoo.geometry._evidence import Probes, Reference, tabulator
from zoo.geometry._smoother import Smoother


class Lineariser:
    """A path's pieces as NumPy functions of one vector: the values of `tensors`, flattened."""

    def __init__(self, smoother: Smoother) -> None:
        self.smoother, self.dt = smoother, smoother.dt.get_value()
        named, v, values = vars(smoother.p), pt.dvector(), pt.dvector()
        self.tensors = [named[name] for name in smoother.shapes]
        p = Values(**named | unflatten(values, named, smoother.shapes))
        self._followed = [
            x.parameter for x in smoother.coordinates for _ in range(x.parameter.size)
        ]
        self._features = interpreted([values], smoother.features(p))
        self._arguments = interpreted([values], smoother.arguments(smoother.dt, p))
        self._tabulators = [tabulator(each, v, values, p) for each in smoother.witnesses]
        further = smoother.of_reference(v, p).items()
        self._further = {array: interpreted([v, values], [graph]) for array, graph in further}
        # A parameter that changes from step to step counts at its mean.
        usual = Values(**{name: x.mean() if x.ndim else x for name, x in vars(p).items()})
        law = smoother.transition.law
        self.motion = interpreted([v, values], [law.drift(v, usual), law.diffusion(v, usual)])

    def clear(self, v: np.ndarray) -> None:
        """Give the smoother arrays of the right length, with no evidence in them."""
        self.smoother.set(Reference(v, 0.0), np.zeros((2, len(v))), [])
        for array in self._further:
            array.set_value(np.zeros_like(array.get_value()))

    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        """Make v the reference, such that z = 0 gives v itself at these values."""
        self.smoother.hold(values)
        for array, function in self._further.items():
            array.set_value(np.nan_to_num(function(v, values)[0]))
        reference = Reference(v, self._bend(values, v) if self.smoother.is_rooted else 0.0)
        probes = self._probes(values, reference)
        evidence = [each for tabulate in self._tabulators for each in tabulate(probes)]

        # A return's information about log v: halfway between the expected 1/2 and the observed.
        squares = np.minimum(self.smoother.returns.to_numpy() ** 2 / (v[:-1] * self.dt), 16)
        rest = np.zeros((2, len(v)))
        rest[1, :-1] = np.nan_to_num(1 + squares) / 4 * (reference.rows[2] / v)[:-1] ** 2
        self.smoother.set(reference, rest, evidence)
        # The constant linear term is whatever makes the total slope vanish on the reference.
        g, _, _, laws, first = self._arguments(values)
        offset, slope, weight = linear_steps(laws, reference.rows, np.array([reference.bend]))
        rest[0] = np.r_[weight * slope * offset, 0] - np.r_[first.prod(), weight * offset] - g
        self.smoother.set(reference, rest, evidence)

    def _bend(self, values: np.ndarray, v: np.ndarray) -> float:
        """The coordinate bends where one step of the volatility could reach zero."""
        step = np.median(self.motion(v, values)[1] ** 2 / (4 * v)) * self.dt.mean()
        transition, bend = self.smoother.transition, float(min(step, np.median(v) / 4))
        if transition.reaches_zero:
            return -np.sqrt(bend) / (2 if transition.is_exact else 1)
        return bend

    def _probes(self, values: np.ndarray, reference: Reference) -> Probes:
        points = [values]
        for i, record in enumerate(self._followed):
            points.append(values.copy())
            points[-1][i] += 1e-4 * (values[i] if record.positive else 1e-2)
        coordinates, levels = np.array([self._features(point) for point in points]).swapaxes(0, 1)
        return Probes(reference, points, [x.name for x in self._followed], coordinates, levels)
