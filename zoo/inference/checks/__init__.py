"""Checks of a model's assumptions, and of its fit to the data, at its posterior."""

from zoo.inference.checks._added_drift import added_drift
from zoo.inference.checks._adequacy import check_adequacy
from zoo.inference.checks._balance import check_balance
from zoo.inference.checks._cautions import MAX_PRICER_SHARE, MAX_REVERSION, check_assumptions
from zoo.inference.checks._learning import BARELY, prior_distances
