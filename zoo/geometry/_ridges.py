"""Finding, for a user's law, the shifts that the built-in laws have as hints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice, product

import numpy as np
import pytensor.tensor as pt

from zoo.backend import Tensor, interpreted
from zoo.equations import POSITIVE, REAL, Parameter, Values
from zoo.equations.factors import OneFactor
from zoo.geometry._hints import Hint

_VARIANCES = np.array([0.005, 0.02, 0.04, 0.1, 0.3])


@dataclass(frozen=True)
class _Shift:
    """Plus or minus a product of parameters, or the log of one."""

    names: tuple[str, ...]
    sign: int
    log: bool = False

    def __call__(self, p: Values) -> Tensor:
        value = pt.mul(*(getattr(p, name) for name in self.names), 1)
        return self.sign * (pt.log(value) if self.log else value)

    def slopes(self, at: Mapping[str, float]) -> list[float]:
        """The derivative in each parameter."""
        size = self.sign * (1.0 if self.log else np.prod([at[name] for name in self.names]))
        return [size / value if name in self.names else 0.0 for name, value in at.items()]


def find_shifts(law: OneFactor, typical: Mapping[str, float]) -> dict[str, Hint]:
    """The shifts under which prices depend on the fewest coordinates.

    Options see only the risk-neutral drift and the diffusion. A coordinate that moves neither is
    left to the returns, and the thin curved ridge along it becomes straight.
    """
    records = law.parameters
    # An odd point, so that no derivative vanishes by accident.
    at = {
        r.name: typical[r.name] * (1 + 0.037 * i) or 0.1 + 0.013 * i for i, r in enumerate(records)
    }
    symbols, v = {name: pt.dscalar() for name in at}, pt.constant(_VARIANCES)
    p = Values(**symbols)
    seen = interpreted(
        list(symbols.values()), [law.drift(v, p) - law.premium(v, p), law.diffusion(v, p)]
    )
    point = np.array(list(at.values()))
    steps = np.diag(1e-5 * point)
    changes = [np.hstack(seen(*point + step)) - np.hstack(seen(*point - step)) for step in steps]
    jacobian = np.transpose(changes) / (2e-5 * point)
    if not np.isfinite(jacobian).all():
        raise ValueError(f"The law is not finite at its priors' typical values, {dict(typical)}")

    in_drift = np.abs(jacobian[: len(_VARIANCES)]).max(axis=0) > 0
    choices = []
    for i, record in enumerate(records):
        earlier = [
            r for r, used in zip(records[:i], in_drift, strict=False) if used and in_drift[i]
        ]
        choices.append([None, *_candidates(record, earlier)])
    links = np.diag([1 / at[r.name] if r.domain == POSITIVE else 1.0 for r in records])

    def cost(shifts: tuple[_Shift | None, ...]) -> tuple[int, int]:
        forward = links + [shift.slopes(at) if shift else 0 * point for shift in shifts]
        inverse = np.linalg.inv(forward)
        moved = np.abs(jacobian @ inverse).max(axis=0)
        scale = (np.abs(jacobian) @ np.abs(inverse)).max(axis=0)
        return int((moved > 1e-6 * scale).sum()), sum(shift is not None for shift in shifts)

    best = min(islice(product(*choices), 50_000), key=cost)
    return {record.name: Hint(shift) for record, shift in zip(records, best, strict=True)}


def _candidates(record: Parameter, earlier: Sequence[Parameter]) -> list[_Shift]:
    if record.domain == POSITIVE:
        positive = [each.name for each in earlier if each.domain == POSITIVE]
        return [_Shift((name,), sign, log=True) for name in positive for sign in (1, -1)]
    names = [each.name for each in earlier] * (record.domain == REAL)
    groups = [*combinations(names, 1), *combinations(names, 2)]
    return [_Shift(group, sign) for group in groups for sign in (1, -1)]
