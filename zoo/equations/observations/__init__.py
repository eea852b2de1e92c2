"""What the option market shows of the variance, and with what errors."""

from zoo.equations.observations._contracts import option_terms, price_graph
from zoo.equations.observations._error_law import ErrorLaw, Places, row_layout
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
)
from zoo.equations.observations._observation import Observation
from zoo.equations.observations._quotes import Quotes, QuotesOfLaw, location_of, without_lower_bound
from zoo.equations.observations._stale import informative
from zoo.equations.observations._surface import date_logp, in_vegas, layout_of, owners_of_shocks
from zoo.equations.observations._surface_draws import surface_shocks, with_surface_errors
from zoo.equations.observations._surface_history import History, history_of
from zoo.equations.observations._surface_layout import (
    SurfaceLayout,
    shapes_of,
    surface_layout,
    trading_days,
)
from zoo.equations.observations._surface_parameters import surface_medians, surface_values
from zoo.equations.observations._vega import PRICE_FLOOR, vega_tangent, vol_with_vega_errors
from zoo.equations.observations._vix import VIX_HORIZON, VIX_SCALE, Vix, log_vix, vix_law
