"""PyTensor Ops over numba kernels. Private to svzoo: use `zoo.pricing` and the models."""

from pathlib import Path

from custom_ops.sources import Sources

SOURCES = Sources(Path(__file__).parent)
