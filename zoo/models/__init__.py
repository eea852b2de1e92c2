"""The models, one file each, and the parts they share."""

from zoo.models._errors import Errors
from zoo.models._heston import heston
from zoo.models._priors import Prior

__all__ = ["Errors", "Prior", "heston"]
