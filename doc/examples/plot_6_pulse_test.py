"""
From a pulse test to a filter
=============================

A pulse test with no SOC column is enough for :class:`~skbattery.physics.KalmanSOC`. It
finds the labels, the circuit and its own noise levels.
"""

from skbattery.datasets import make_drive_cycles
from skbattery.physics import KalmanSOC
from skbattery.plot import plot_circuit, plot_soc

X, y = make_drive_cycles(
    1, profiles=["pulse"], temperatures=[25], initial_soc=1.0, random_state=0
)
pulses = X.droplevel("run")[["voltage", "current"]]
axes = pulses.plot(subplots=True, legend=False, xlabel="Time (s)")
labels = axes[0].set_ylabel("Voltage (V)"), axes[1].set_ylabel("Current (A)")

# %%
# Give the rated capacity, since this test does not run down to empty. ``summary_`` says
# what such data leaves open.

model = KalmanSOC(capacity=3.0).fit(X)
print(*model.summary_["gaps"], sep="\n")
axes = plot_circuit(model)

# %%
# The filter then follows a drive, whose start it is not told. The loads go beyond the
# pulses, so it warns, and leans on its count of charge.

X_new, y_new = make_drive_cycles(1, temperatures=[25], random_state=1)
states = model.predict_states(X_new, confidence=0.9)
axes = plot_soc(y_new, states["soc"], interval=states[["soc_lower", "soc_upper"]])
