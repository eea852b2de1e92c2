"""What the option market shows of the variance, and with what errors."""

from zoo.equations.observations._by_bucket import VegaErrors
from zoo.equations.observations._errors import (
    ErrorModel,
    Errors,
    centre_of_quotes,
    default_errors,
    model_of,
    panel_of,
    persists,
)
from zoo.equations.observations._observation import (
    PRICE_FLOOR,
    Observation,
    black_prices,
    implied_vols,
    informative,
    intrinsic_values,
    option_terms,
    price_graph,
)
from zoo.equations.observations._quotes import PricedQuotes, Quotes
from zoo.equations.observations._series import (
    SERIES,
    ObservedSeries,
    each_series,
    has_option_prices,
    observed_names,
    series_in,
)
from zoo.equations.observations._surface import Surface
from zoo.equations.observations._vix import Vix
