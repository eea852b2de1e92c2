"""Parts for use inside ``with pm.Model()``. The zoo's own models are put together from them too.

Each joins something that a model says, from `zoo.equations`, to how it is sampled, from
`zoo.geometry`. Only the names in `__all__` are public.
"""

from zoo.blocks._assemble import assemble, specify
from zoo.blocks._checks import MAX_DATES, MAX_QUOTES, as_errors, check_data
from zoo.blocks._limits import with_feller, with_ordered_speeds
from zoo.blocks._own_path import returns, variance_path
from zoo.blocks._own_quotes import contracts, quotes
from zoo.blocks._path import PathRV, path_terms
from zoo.blocks._specification import Specification, changed_data, is_as_built, specification_of
from zoo.blocks._written_law import WrittenLaw

__all__ = ["contracts", "quotes", "returns", "variance_path"]


def __dir__() -> list[str]:
    return __all__
