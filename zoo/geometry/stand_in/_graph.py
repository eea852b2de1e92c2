"""Putting a stand-in beside each pricer in a density's graph.

One compiled function then serves with and without them. Within a table's reach, the pricers get no
quotes.
"""

from collections.abc import Collection, Sequence

from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.graph.traversal import ancestors, graph_inputs, walk

from custom_ops import ExactShare, Grouping, StandIn
from zoo.backend import Second, Shape, Tensor
from zoo.geometry.stand_in._features import features_of


def with_stand_ins(
    outputs: Sequence[Tensor], values: Collection[Tensor], table: Tensor, true: Sequence[Tensor]
) -> list[Tensor]:
    """The outputs, and then the three of `Priced` for each pricer. The graph changes in place.

    `values` are the inputs that the sampler moves. A pricer that feeds one of the `true` outputs
    gets no stand-in, since the check sees only errors that reach the density.
    """
    kept = set(ancestors(true))
    inputs = [x for x in graph_inputs(outputs) if not isinstance(x, Constant)]
    graph, seen = FunctionGraph([*inputs, table], list(outputs), clone=False), list[Tensor]()
    for node in graph.toposort():
        features = features_of(node.op, *node.inputs[3:])
        if features is None or node.outputs[0] in kept or _moves_with(node.inputs[:2], values):
            continue
        v, number = node.inputs[2], len(seen) // 3
        count = v.shape[0] * (ExactShare(number)(features, table)[0] > 0)
        exact = _on_first_quotes(node, count)
        value = StandIn(number)(exact, v[None] if v.ndim == 1 else v.T, features, table)[0]
        graph.replace(node.outputs[0], value, import_missing=True)
        seen += [exact.owner.inputs[2], features, exact]
    return [*graph.outputs, *seen]


def _moves_with(tensors: Sequence[Tensor], values: Collection[Tensor]) -> bool:
    """Whether the tensors take more than a shape from the values."""

    def sources(x: Tensor) -> list[Tensor]:
        if not x.owner or isinstance(x.owner.op, Shape):
            return []
        is_broadcast = isinstance(getattr(x.owner.op, "scalar_op", None), Second)
        return x.owner.inputs[1:] if is_broadcast else x.owner.inputs

    return any(x in values for x in walk(tensors, sources))


def _on_first_quotes(node: Apply, count: Tensor) -> Tensor:
    """A pricer's values for only so many of its quotes: all of them or none."""

    def shortened(position: int, x: Tensor) -> Tensor:
        if x.owner and isinstance(x.owner.op, Grouping):
            return x.owner.op(*(each[:count] for each in x.owner.inputs))
        is_order = x.dtype == "int64"
        return x[:count] if position < 3 or is_order else x

    return node.op(*(shortened(i, x) for i, x in enumerate(node.inputs)))[0]
