"""A fuel gauge on a filter's states: what is left, for how long, and at what power."""

from ._fitting import default_gauge, fit_gauge, lowest_voltage
from ._gauge import Gauge, LiveGauge
from ._methods import GaugeMixin
from ._model import CELL, N_BLOCKS, N_SAMPLES
from ._model import Model as GaugeModel
