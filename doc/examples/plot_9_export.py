"""
Export to C
===========

:func:`~skbattery.export.to_c` writes a fitted filter as C99 for a microcontroller. Here
it is built for this computer with ``cc``, and checked against Python.
"""

import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skbattery.datasets import make_drive_cycles
from skbattery.export import to_c
from skbattery.physics import KalmanSOC

model = KalmanSOC().fit(*make_drive_cycles(6, sample_period=10, random_state=0))
X, _ = make_drive_cycles(1, sample_period=10, random_state=1)

MAIN = r"""
#include <stdio.h>
#include "soc.h"

int main(void) {
    static soc_state state;
    float volts, amperes, celsius;
    soc_init(&state);
    while (scanf("%f,%f,%f", &volts, &amperes, &celsius) == 3)
        printf("%.8f\n", soc_update(&state, 10.0f, volts, amperes, celsius));
}
"""

with tempfile.TemporaryDirectory() as folder:
    sizes = to_c(model, folder)
    Path(folder, "main.c").write_text(MAIN)
    subprocess.run(
        ["cc", "main.c", "soc.c", "-lm", "-o", "gauge"], cwd=folder, check=True
    )
    rows = X.to_csv(index=False, header=False)
    output = subprocess.check_output([Path(folder, "gauge")], input=rows, text=True)

print(f"{sizes['flash'] / 1024:.0f} KiB of flash, and {sizes['state']} bytes of state")

# %%
# The C works in single precision, and stays within rounding of Python.

in_c, in_python = np.array(output.split(), dtype=float), model.predict(X)
minutes = X.index.get_level_values("time") / 60

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
top.plot(minutes, 100 * in_python, linewidth=4, alpha=0.4, label="Python")
top.plot(minutes, 100 * in_c, "k", linewidth=1, label="C")
top.set(ylabel="SOC (%)")
bottom.plot(minutes, 100 * (in_c - in_python))
bottom.set(xlabel="Time (min)", ylabel="C less Python (% SOC)")
legend = top.legend()
