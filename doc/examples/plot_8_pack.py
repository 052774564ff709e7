"""
The weak cell in a pack
=======================

:class:`~skbattery.ensemble.PackSOC` follows every cell in a series pack, and says which
stand out. It finds slow differences, and is no safety device.
"""

from skbattery.datasets import make_pack
from skbattery.ensemble import PackSOC
from skbattery.plot import plot_cells

faults = {7: "low_capacity", 15: "high_resistance"}
X, y = make_pack(4, n_cells=20, faults=faults, sample_period=10, random_state=0)

pack = PackSOC().fit(X, y)
summary = pack.summarize_cells(X)
ax = plot_cells(pack.predict_cells(X), summary)

# %%
# The cell with less capacity falls behind in each discharge. The one with more
# resistance keeps its SOC, and shows in the table.

summary.query("flag != ''").round(3).T
