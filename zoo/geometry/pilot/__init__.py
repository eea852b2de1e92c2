"""The fit that sets the changes of variables before sampling."""

from zoo.geometry.pilot._functions import Functions, Wanted, interpret
from zoo.geometry.pilot._preparation import (
    Preparation,
    guides_of,
    preparations_of,
    shared_of,
    transport_of,
)
from zoo.geometry.pilot._rough import implied_variance, rough_factors, rough_path
