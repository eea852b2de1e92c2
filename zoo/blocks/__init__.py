"""Parts for use inside ``with pm.Model()``. The zoo's own models are put together from them too.

Each joins something that a model says, from `zoo.equations`, to how it is sampled, from
`zoo.transport`. Only the names in `__all__` are public.
"""

from zoo.blocks._builder import assemble, specify, with_independent_errors
from zoo.blocks._path import PathRV, path_terms
from zoo.blocks._public import contracts, quotes, returns, variance_path
from zoo.blocks._specification import (
    MAX_DATES,
    MAX_QUOTES,
    Specification,
    as_errors,
    changed_data,
    check_data,
    is_as_built,
    specification_of,
    with_feller,
    with_ordered_speeds,
)
from zoo.blocks._written import FromFormulas, Terms

__all__ = ["contracts", "quotes", "returns", "variance_path"]


def __dir__() -> list[str]:
    return __all__
