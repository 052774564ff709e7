"""
How long will it last?
======================

Learn from discharges at four currents, and predict the curves at two others.
"""

from skbattery.datasets import make_discharges
from skbattery.forecasting import DischargeCurveRegressor
from skbattery.plot import plot_discharge

X, voltage = make_discharges(4, c_rates=[0.2, 0.7, 1.2, 2.0], random_state=0)
X_new, voltage_new = make_discharges(2, c_rates=[0.4, 1.6], random_state=1)

curve = DischargeCurveRegressor().fit(X[["current"]], voltage)
ax = plot_discharge(X_new, voltage_new, curve.predict(X_new[["current"]]))

# %%
# The time until the voltage falls to 3 V. Current is negative in a discharge.

for _, run in X_new.groupby("run"):
    current = run["current"].median()
    seconds = run.query("voltage > 3").index.get_level_values("time").max()
    predicted = curve.time_to_cutoff(current, cutoff=3.0)
    print(f"{current:.1f} A: {predicted / 60:.0f} min, and in truth {seconds / 60:.0f}")
