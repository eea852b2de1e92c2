"""Fitting, checking, saving and loading."""

from zoo.inference._diagnose import FitWarning, diagnose, summary
from zoo.inference._fit import fit
from zoo.inference._storage import load, save

__all__ = ["FitWarning", "diagnose", "fit", "load", "save", "summary"]
