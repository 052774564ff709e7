"""
An ageing cell
==============

A filter that was fitted on a new cell tracks its capacity and resistance as it ages,
with no ageing data. First, a cell whose truth we know, from a circuit.
"""

import numpy as np
import pandas as pd

from skbattery.physics import EquivalentCircuit, KalmanSOC
from skbattery.plot import plot_states

rng = np.random.default_rng(0)
OCV = [0, 0.05, 0.15, 0.4, 0.6, 0.8, 1], [3.0, 3.35, 3.5, 3.68, 3.83, 4.02, 4.19]
STEP = 20  # s


def one_cycle(fade: float) -> pd.DataFrame:
    """Drive from 95 % down to 10 %, rest, and charge again."""
    capacity, growth = 3 * (1 - fade), 1 + 2 * fade
    drive = rng.uniform(-4, 0.5, 200).repeat(3)
    drive = drive[drive.cumsum() * STEP / 3600 > -0.85 * capacity]
    charge = np.full(200, -drive.sum() / 200)
    current = np.concatenate([np.zeros(30), drive, np.zeros(30), charge])
    soc = 0.95 + current.cumsum() * STEP / 3600 / capacity
    log = pd.DataFrame({"current": current, "soc": soc})
    circuit = EquivalentCircuit.from_parameters(
        capacity=capacity, ocv=OCV, r0=0.03 * growth, branches=[(0.02 * growth, 3000)]
    )
    voltage = circuit.predict(log.assign(time=STEP * log.index))
    return log.assign(voltage=rng.normal(voltage, 0.002), capacity=capacity)


def cycled(fades: np.ndarray) -> pd.DataFrame:
    log = pd.concat(map(one_cycle, fades), ignore_index=True)
    return log.set_index(STEP * log.index.rename("time"))


new, life = cycled(np.zeros(6)), cycled(np.linspace(0, 0.2, 40))

# %%
# Pass the whole life as one run, since the filter learns as it goes. The dashed line is
# the true capacity. The resistance in truth grows by 40 %.

model = KalmanSOC().fit(new[["voltage", "current"]], new["soc"])
states = model.predict_states(life[["voltage", "current"]])

axes = plot_states(states)
axes[1].plot(life.index / 3600, life["capacity"], "k--")
print(f"RMSE of the SOC: {np.sqrt(np.mean((states['soc'] - life['soc']) ** 2)):.2%}")
