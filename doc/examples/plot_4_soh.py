"""
State of health and remaining life
==================================

A cycle table has a row of charge features for each cycle. Fit on cells that were aged
in the lab, and follow a new one with no capacity test.
"""

import matplotlib.pyplot as plt

from skbattery.datasets import make_ageing
from skbattery.ensemble import SOHRegressor
from skbattery.forecasting import RemainingLifeRegressor
from skbattery.plot import plot_soh

X, soh = make_ageing(8, life=200, random_state=0)
X_new, soh_new = make_ageing(1, life=200, random_state=1)

model = SOHRegressor(n_estimators=20, random_state=0).fit(X, soh)
ax = plot_soh(soh_new, model.predict(X_new), interval=model.predict_interval(X_new))

# %%
# :class:`~skbattery.forecasting.RemainingLifeRegressor` is fitted on the same labels,
# and answers in cycles until the SOH falls to 80 %.

life = RemainingLifeRegressor(n_estimators=20, random_state=0).fit(X, soh)
cycle = X_new.index.get_level_values("cycle")

_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(cycle, life.target(X_new, soh_new), color="black", label="true")
ax.plot(cycle, life.predict(X_new), label="estimate")
ax.fill_between(
    cycle, *life.predict_interval(X_new).T, alpha=0.2, label="90 % interval"
)
ax.set(xlabel="Cycle", ylabel="Cycles left")
legend = ax.legend()
