"""What PyTensor's backends make of an Op with a kernel. This leans on its internals."""

from collections.abc import Callable
from typing import Any

from pytensor.compile import optdb
from pytensor.graph import Apply
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from custom_ops import SOURCES
from custom_ops.kernels.compiling import source_hash


def link(kind: type) -> None:
    """Have numba call the kernels of this class of Op, and JAX say why it cannot."""
    register_funcify_and_cache_key(kind)(_funcify)

    # A rewrite that only JAX's mode runs, since importing JAX any sooner would take seconds.
    @graph_rewriter
    def tell_jax(_: Any) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(kind)(_refuse)

    optdb.register("svzoo_tell_jax", tell_jax, "jax", position=100)


def _refuse(op: Any, **_: Any) -> None:
    raise NotImplementedError(
        f"svzoo's {type(op).__name__} is a numba kernel, which JAX cannot run, and so neither can "
        'NumPyro or BlackJAX. Use zoo.fit(model), or pm.sample with nuts_sampler="nutpie" or '
        '"pymc" on the numba backend.'
    )


def _funcify(op: Any, node: Apply, **_: Any) -> tuple[Callable[..., Any], str | None]:
    kernel = type(op).kernel
    names = [f"x{i}" for i in range(len(node.inputs))]
    # Copies are contiguous and writable, so each kernel compiles for a single signature.
    arguments = [x if i in op.borrowed else f"{x}.copy()" for i, x in enumerate(names)]
    arguments += [f"{type(prop).__name__}({prop!r})" for prop in op._props()]
    source = f"def call({', '.join(names)}): return kernel({', '.join(arguments)})"
    call = compile_numba_function_src(source, "call", {"kernel": kernel})
    if not SOURCES.unchanged():
        return numba_njit(call), None
    key = "_".join([kernel.__name__, source_hash(kernel.__module__), *map(repr, op._props())])
    return numba_njit(call), key
