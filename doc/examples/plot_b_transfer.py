"""
Transfer to a new cell
======================

A network knows a 3 Ah cell from 0 to 40 °C. Of a 50 Ah cell we have one drive, at
25 °C. :class:`~skbattery.neural.FineTuner` carries the network over.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

from skbattery.datasets import make_drive_cycles
from skbattery.model_selection import compare
from skbattery.neural import DNNRegressor, FineTuner
from skbattery.physics import KalmanSOC
from skbattery.preprocessing import RollingFeatures

network = make_pipeline(RollingFeatures(), DNNRegressor(max_epochs=40, random_state=0))
network.fit(*make_drive_cycles(12, sample_period=20, random_state=0))

X, y = make_drive_cycles(
    9, capacity=50, temperatures=(25, 0, 40), sample_period=20, random_state=1
)
runs = X.index.get_level_values("run")
is_known = runs == runs[0]
split = [(np.flatnonzero(is_known), np.flatnonzero(~is_known))]
chamber = X["temperature"].groupby("run").transform("first").round()

models = {
    "from scratch": network,  # compare fits a clone
    "FineTuner": FineTuner(network),
    "KalmanSOC": KalmanSOC(),
}
table = compare(models, X, y, cv=split, seeds=2, by=chamber)
errors = 100 * table.filter(like="rmse[")
errors.round(1)

# %%
# From scratch, the network knows only the temperature that it saw. The filter needs no
# pretraining. These two cells differ only in size, which flatters the network: on
# :doc:`real cells <../benchmarks/transfer>` the filter is often the better.

errors.columns = [f"{name[5:-1]} °C" for name in errors]
ax = errors.T.plot.bar(rot=0, logy=True, ylabel="RMSE (% SOC)")
plt.tight_layout()
