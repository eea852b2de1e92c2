"""Running nutpie's NUTS on a compiled model, and collecting its draws."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from zoo.backend import keep_thread_state, nutpie_target
from zoo.sampling._compile import CompiledModel
from zoo.transport import Straightening, slopes_on

# Keeping what the sampler computed at each draw, which would cost a gradient to repeat.


type Record = tuple[np.ndarray, ...]


class Recorder:
    """Gives nutpie its two callbacks, and collects `CompiledModel.record` at every draw.

    nutpie does not say which chain is calling. So each takes the next free row of the arrays, and
    the rows are put in order at the end.
    """

    def __init__(
        self, compiled: CompiledModel, chains: int, draws: int, tune: int, thin: int
    ) -> None:
        self._compiled, self._tune, self._thin = compiled, tune, thin
        self._thread = threading.local()
        self._arrays = compiled.empty_records(chains, draws)
        self._hashes, self._rows = np.zeros((chains, draws), np.int64), count()

    def _recent(self) -> deque[tuple[bytes, Record]]:
        if not hasattr(self._thread, "recent"):
            keep_thread_state()
            self._thread.recent = deque(maxlen=16)
        return self._thread.recent

    def _store(self, row: int, draw: int, record: Record) -> None:
        for array, value in zip(self._arrays, record, strict=True):
            array[row, draw] = value

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """`CompiledModel.density`."""
        outputs = self._compiled.evaluate(point)
        self._recent().append((point.tobytes(), outputs[2:]))
        return float(outputs[0]), outputs[1]

    def listener(self) -> Callable[[np.ndarray], None]:
        """A function to call with each of one chain's draws, from the first of the warm-up."""
        numbers, row = count(-self._tune), 0

        def listen(point: np.ndarray) -> None:
            nonlocal row
            number, key = next(numbers), point.tobytes()
            row = row if number else next(self._rows)
            draw, is_kept = number // self._thin, number >= 0 and not (number + 1) % self._thin
            if is_kept and (record := next((x for at, x in self._recent() if at == key), None)):
                self._store(row, draw, record)
                self._hashes[row, draw] = hash(key)

        return listen

    def complete(self, points: np.ndarray, cores: int) -> list[np.ndarray]:
        """The records at these points. Any that a long trajectory pushed out is computed now."""
        hashes = np.array([[hash(point.tobytes()) for point in chain] for chain in points])
        rows = [np.sum(self._hashes == chain, axis=1).argmax() for chain in hashes]
        for array in (*self._arrays, self._hashes):
            for draw in range(points.shape[1]):  # one at a time, to need no second copy
                array[:, draw] = array[rows, draw]

        def fill(at: np.ndarray) -> None:
            self._store(at[0], at[1], self._compiled.record(points[*at]))

        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(fill, np.argwhere(self._hashes != hashes)))
        return self._arrays


# The coordinates that one run of NUTS moves in, and how they give the model's points.


type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LEAST_DRAWS = 500  # different ones, from which coordinates can be learnt
_MOST_SCALARS = 30  # a map's cost grows as their cube


class View:
    """The model's own points. Chains begin at any `starts`, which are in rows."""

    def __init__(self, compiled: CompiledModel, starts: np.ndarray | None) -> None:
        self._compiled, self._starts = compiled, starts

    def start(self, seed: int) -> np.ndarray:
        if self._starts is None:
            return self._compiled.start(seed)
        return self._starts[seed % len(self._starts)].copy()

    def point(self, position: np.ndarray) -> tuple[np.ndarray, float]:
        """The model's point at a position of NUTS's, and the log of the Jacobian there."""
        return position, 0.0

    def density(self, of_points: Density) -> Density:
        """The density of positions."""
        return of_points


class ShearedView(View):
    """Coordinates in which the other elements follow the scalars, as the slopes at the mode say.

    A path's smoother cannot follow a user's variables that were made after it, as the errors' are.
    """

    def __init__(self, compiled: CompiledModel, starts: np.ndarray | None) -> None:
        super().__init__(compiled, starts)
        self._count, centre = compiled.scalars, compiled.start()
        moves = np.eye(self._count, compiled.size) / 2
        rows = [compiled.density(centre + x)[1] - compiled.density(centre - x)[1] for x in moves]
        self._shear = np.nan_to_num(rows, posinf=0, neginf=0)[:, self._count :]

    def point(self, position: np.ndarray) -> tuple[np.ndarray, float]:
        w, rest = position[: self._count], position[self._count :]
        return np.concatenate([w, rest + w @ self._shear]), 0.0

    def density(self, of_points: Density) -> Density:
        def of_positions(position: np.ndarray) -> tuple[float, np.ndarray]:
            with np.errstate(all="ignore"):
                logp, gradient = of_points(self.point(position)[0])
                gradient[: self._count] += self._shear @ gradient[self._count :]
            return logp, gradient

        return of_positions


class StraightView(View):
    """Coordinates in which the scalars of these earlier points are about standard normal.

    The points' other elements follow those along parabolas, where they clearly need to.
    """

    def __init__(self, compiled: CompiledModel, earlier: np.ndarray) -> None:
        self._count = compiled.scalars
        scalars, rest = np.hsplit(earlier, [self._count])
        self._map = Straightening(scalars)
        w = self._map.drawn
        self._linear, self._square = np.split(slopes_on(np.c_[w, w**2], rest), 2)
        super().__init__(compiled, np.c_[w, rest - self._shift(w)])

    def point(self, position: np.ndarray) -> tuple[np.ndarray, float]:
        w, rest = position[: self._count], position[self._count :]
        found = self._map.at(w)
        return np.concatenate([found.x, rest + self._shift(w)]), found.log_determinant

    def density(self, of_points: Density) -> Density:
        def of_positions(position: np.ndarray) -> tuple[float, np.ndarray]:
            w, rest = position[: self._count], position[self._count :]
            # A divergent step may overflow.
            with np.errstate(all="ignore"):
                found = self._map.at(w)
                logp, gradient = of_points(np.concatenate([found.x, rest + self._shift(w)]))
                of_scalars, of_rest = gradient[: self._count], gradient[self._count :]
                pulled = of_scalars @ found.jacobian + found.its_gradient
                pulled += self._linear @ of_rest + 2 * w * (self._square @ of_rest)
            return logp + found.log_determinant, np.concatenate([pulled, of_rest])

        return of_positions

    def _shift(self, w: np.ndarray) -> np.ndarray:
        return w @ self._linear + (w**2 - 1) @ self._square


def view_of(compiled: CompiledModel, starts: np.ndarray | None, earlier: np.ndarray | None) -> View:
    """A straight view if the points of an `earlier` run allow one."""
    is_sheared = compiled.is_standard and compiled.is_transported and compiled.scored
    plain = ShearedView if is_sheared else View
    if earlier is None or not 0 < compiled.scalars <= _MOST_SCALARS:
        return plain(compiled, starts)
    # Repeated draws would pass for evidence of terms that are not there.
    points = earlier.reshape(-1, compiled.size)
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    is_enough = all(len(np.unique(x)) >= _LEAST_DRAWS for x in points.T[: compiled.scalars])
    return StraightView(compiled, points) if is_enough else plain(compiled, starts)


# Running nutpie's NUTS on a compiled model, and collecting its draws.


# nutpie's names, and those of ArviZ's schema.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_SHORTENED = {
    # NUTS would run on for half a turn or more. That serves means better than independent draws
    # would, but tails no better than this does, at over twice the cost.
    "target_integration_time": 2.45,
    # A trial step may be longer than that. nutpie would then take none, and an acceptance rate of
    # 0 / 0 would end its tuning for good.
    "mindepth": 1,
    # Under a least depth nutpie skips only some checks for a turn, which would narrow the draws.
    "check_turning": False,
}


class Run(NamedTuple):
    """What NUTS drew. Each array starts with the axes (chain, draw)."""

    points: np.ndarray
    records: list[np.ndarray]
    """Each output of `CompiledModel.record`."""
    statistics: xr.Dataset


type Sampler = Callable[..., Run]
"""`run_nuts`, or anything that takes its arguments."""


def run_nuts(
    compiled: CompiledModel,
    *,
    random_seed: int,
    progressbar: bool,
    draws: int,
    thin: int = 1,
    shortened: bool = False,
    starts: np.ndarray | None = None,
    earlier: np.ndarray | None = None,
    straighten: bool = True,
    **settings: Any,
) -> Run:
    """Sample, and keep the last of each `thin` draws. Chains begin at any `starts`, in rows.

    The points of an `earlier` run, if they are enough, `straighten` the coordinates and set the
    starts. Trajectories that are `shortened` suit a posterior near the standard normal. The other
    settings are nutpie's: `tune`, `chains`, `cores` and `target_accept`.
    """
    import nutpie

    recorder = Recorder(compiled, settings["chains"], draws, settings["tune"], thin)
    view = view_of(compiled, starts, earlier if straighten else None)

    def listener() -> Callable[[np.ndarray], None]:
        listen = recorder.listener()
        return lambda position: listen(view.point(position)[0])

    target = nutpie_target(compiled.size, view.density(recorder.density), listener, view.start)
    # Not blocking: nutpie would answer Ctrl-C with the unfinished chains as if they were a fit.
    sampler = nutpie.sample(
        target,
        draws=draws * thin,
        seed=random_seed,
        progress_bar=progressbar,
        blocking=False,
        # The transformed posterior is nearly standard normal. Integrating that part exactly
        # doubles the step size.
        exact_normal_trajectory=True,
        # On an exactly normal one the steps would grow to half a turn, which only flips the sign.
        # At this size three steps make a trajectory.
        max_step_size=1.2,
        **(_SHORTENED if shortened else {}),
        **settings,
    )
    try:
        trace = sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
    statistics = trace["sample_stats"].to_dataset()[list(_STATISTICS)].rename(_STATISTICS)
    if thin > 1:
        statistics = _thinned(statistics, thin)
    statistics.attrs = {"warmup_gradients": int(trace["warmup_sample_stats"]["n_steps"].sum())}
    positions = trace["posterior"]["point"].to_numpy()[:, thin - 1 :: thin]
    points, log_jacobians = _as_points(view, positions)
    statistics["lp"] = statistics["lp"] - log_jacobians
    return Run(points, recorder.complete(points, settings["cores"]), statistics)


def _as_points(view: View, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, log_jacobians = np.empty(positions.shape), np.empty(positions.shape[:2])
    for index in np.ndindex(log_jacobians.shape):
        points[index], log_jacobians[index] = view.point(positions[index])
    return points, log_jacobians


def _thinned(statistics: xr.Dataset, thin: int) -> xr.Dataset:
    """A kept draw answers for the steps and divergences of those before it."""
    kept = statistics.isel(draw=slice(thin - 1, None, thin))
    for name in ("n_steps", "diverging"):
        groups = statistics[name].to_numpy().reshape(*kept[name].shape, thin)
        kept[name] = kept[name].copy(data=groups.sum(axis=-1).astype(groups.dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
