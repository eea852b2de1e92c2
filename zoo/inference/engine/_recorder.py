"""Keeping what the sampler computed at each draw, which would cost a gradient to repeat."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np

from zoo.backend import keep_thread_state
from zoo.inference.engine._compile import CompiledModel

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
