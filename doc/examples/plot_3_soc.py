"""
State of charge, with a faulty sensor
=====================================

:class:`~skbattery.ensemble.HybridSOC` needs no settings. Here it wakes up in mid-drive,
and its current sensor reads 0.2 A too high.
"""

from skbattery.datasets import make_drive_cycles
from skbattery.ensemble import HybridSOC
from skbattery.model_selection import stress_test
from skbattery.physics import CoulombCounter, OCVLookup
from skbattery.plot import plot_soc, plot_stress

X, y = make_drive_cycles(12, sample_period=10, random_state=0)
model = HybridSOC(random_state=0).fit(X, y)

X_new, y_new = make_drive_cycles(
    1, sample_period=10, current_offset=0.2, random_state=1
)
X_new, y_new = X_new[60:], y_new[60:]
axes = plot_soc(y_new, model.predict(X_new), interval=model.predict_interval(X_new))

# %%
# :func:`~skbattery.model_selection.stress_test` tries such faults one by one. Counting
# charge does well until something goes wrong.

models = {
    "HybridSOC": model,
    "CoulombCounter": CoulombCounter().fit(X, y),
    "OCVLookup": OCVLookup().fit(X, y),
}
errors = stress_test(models, *make_drive_cycles(6, sample_period=10, random_state=2))
ax = plot_stress(100 * errors, unit="% SOC")
