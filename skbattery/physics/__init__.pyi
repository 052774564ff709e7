from ._coulomb import CoulombCounter as CoulombCounter
from ._kalman import KalmanSOC as KalmanSOC
from ._ocv import OCVLookup as OCVLookup
from ._shared import EquivalentCircuit as EquivalentCircuit
from ._shared import FilterEvent as FilterEvent
from ._shared import SOCStream as SOCStream
