from ._cycles import summarize_cycles as summarize_cycles
from ._early_life import summarize_early_life as summarize_early_life
from ._history import LagFeatures as LagFeatures
from ._history import RollingFeatures as RollingFeatures
from ._label_soc import label_soc as label_soc
from ._soh_targets import label_soh as label_soh
from ._soh_targets import make_horizons as make_horizons
