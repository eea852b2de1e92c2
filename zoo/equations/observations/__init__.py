"""What the option market shows of the variance, and with what errors."""

from zoo.equations.observations._errors import (
    Errors,
    buckets_of,
    centre_of_quotes,
    error_parameters,
    is_in_vegas,
    is_used,
    panel_of,
    parameters_of_quotes,
    persists,
    surface_medians,
    surface_values,
)
from zoo.equations.observations._measurement import ErrorLaw, Places, row_layout
from zoo.equations.observations._observation import (
    PRICE_FLOOR,
    Observation,
    informative,
    option_terms,
    price_graph,
    vega_tangent,
    vol_with_vega_errors,
)
from zoo.equations.observations._quotes import Quotes, QuotesOfLaw, location_of, without_lower_bound
from zoo.equations.observations._series import (
    SERIES,
    ObservedSeries,
    each_series,
    has_option_prices,
    observed_names,
    series_in,
)
from zoo.equations.observations._surface import (
    History,
    SurfaceLayout,
    date_logp,
    history_of,
    in_vegas,
    layout_of,
    owners_of_shocks,
    shapes_of,
    surface_layout,
    surface_shocks,
    trading_days,
    with_surface_errors,
)
from zoo.equations.observations._vix import Vix
