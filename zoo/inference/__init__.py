"""Fitting, checking, saving and loading."""

from zoo.inference._batch import fit_many
from zoo.inference._diagnose import FitWarning, diagnose, summary
from zoo.inference._fit import fit
from zoo.inference._storage import load, save

__all__ = ["FitWarning", "diagnose", "fit", "fit_many", "load", "save", "summary"]
