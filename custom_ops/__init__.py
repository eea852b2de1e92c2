"""PyTensor Ops over numba kernels. Private to svzoo: use `zoo.pricing` and the models."""
