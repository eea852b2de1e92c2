"""nutpie on a plain function, by a route that it does not promise to keep."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np


def nutpie_target(
    size: int,
    density: Callable[..., Any],
    listener: Callable[[], Callable[..., Any]],
    start: Callable[..., np.ndarray],
) -> Any:
    """What `nutpie.sample` takes. Each chain tells a `listener` its draws, and keeps "point"."""
    import nutpie  # with ArviZ and matplotlib, which reading a fit does not need

    def expander(*_: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        listen = listener()

        def expand(point: np.ndarray) -> dict[str, np.ndarray]:
            listen(point)
            return {"point": np.array(point)}

        return expand

    return nutpie.compiled_pyfunc.from_pyfunc(
        size,
        make_logp_fn=lambda: density,
        make_expand_fn=expander,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["point"],
        make_initial_point_fn=start,
    )


def keep_thread_state() -> None:
    """Call this once on each of nutpie's threads.

    Python sets such a thread up anew for each call, which is slow and forgets its locals, unless
    one claim on its state is left standing.
    """
    ctypes.pythonapi.PyGILState_Ensure()
