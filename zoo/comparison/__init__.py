"""Bayes factors, model weights and averaging."""

from zoo.comparison._compare import average, compare
from zoo.comparison._forecasts import compare_forecasts
from zoo.comparison._marginal import marginal_likelihood
from zoo.comparison._savage_dickey import savage_dickey
