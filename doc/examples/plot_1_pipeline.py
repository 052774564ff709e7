"""
A first pipeline
================

A log is an ordinary table, indexed by run and time. Add each row's recent history, put
a regressor after that, and score it on runs that it has not seen.
"""

from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from skbattery.datasets import make_drive_cycles
from skbattery.metrics import errors_by
from skbattery.model_selection import RunKFold
from skbattery.neural import DNNRegressor
from skbattery.plot import plot_soc
from skbattery.preprocessing import RollingFeatures

X, y = make_drive_cycles(12, sample_period=10, random_state=0)
X.head()

# %%
# Neighbouring rows are near copies, so a shuffled split would flatter any model.
# :class:`~skbattery.model_selection.RunKFold` keeps each run whole.

model = make_pipeline(RollingFeatures(), DNNRegressor(max_epochs=60, random_state=0))
soc = cross_val_predict(model, X, y, cv=RunKFold(4))
axes = plot_soc(y, soc)

# %%
# The errors of each run, in % SOC:

(100 * errors_by(y, soc)[["rmse", "max_error"]]).round(2)
