"""Past a fit's last date: the filter, prediction, hedging and forecasts."""

from zoo.forecasting._filter import PER_DRAW, Filter
from zoo.forecasting._forecast import Forecast, forecast, jump_variances
from zoo.forecasting._hedge import hedge
from zoo.forecasting._predict import predict, prediction_table, predictive_draws
from zoo.forecasting._price import price
