"""Many fits: batches, rolling refits and calibration, on any executor."""

from zoo.studies._batch import fit_many
from zoo.studies._calibration import ALPHA, Calibration, calibrate
from zoo.studies._ranks import band
from zoo.studies._replication import LEVELS
from zoo.studies._rolling import rolling
