"""Bayes factors, model weights and averaging."""

from zoo.comparison._bayes_factors import marginal_likelihood, savage_dickey
from zoo.comparison._compare import average, compare
from zoo.comparison._forecasts import compare_forecasts
