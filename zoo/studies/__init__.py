"""Many fits: batches, rolling refits and calibration, on any executor."""

from zoo.studies._batch import fit_many
from zoo.studies._calibration import ALPHA, LEVELS, Calibration, band, calibrate
from zoo.studies._rolling import rolling
