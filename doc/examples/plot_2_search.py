"""
A grid search against the swarm
===============================

:class:`~skbattery.model_selection.PSOSearchCV` takes the place of ``GridSearchCV``.
It gets ranges, and spends its fits where the score is good. Here both have 36 tries.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from skbattery.datasets import make_drive_cycles
from skbattery.model_selection import PSOSearchCV, RunKFold
from skbattery.plot import plot_convergence, plot_search_surface

X, y = make_drive_cycles(9, sample_period=60, random_state=0)
X = StandardScaler().set_output(transform="pandas").fit_transform(X)
svr = SVR(epsilon=0.005)
shared = {"cv": RunKFold(3), "scoring": "neg_root_mean_squared_error"}

steps = {"C": np.logspace(-2, 2, 6), "gamma": np.logspace(-3, 1, 6)}
grid = GridSearchCV(svr, steps, **shared).fit(X, y)

ranges = {"C": (1e-2, 1e2, "log"), "gamma": (1e-3, 1e1, "log")}
swarm = PSOSearchCV(svr, ranges, n_particles=6, max_iter=6, random_state=0, **shared)
swarm.fit(X, y)

print(f"RMSE: grid {-grid.best_score_:.2%}, swarm {-swarm.best_score_:.2%}")

# %%
# The swarm closes in on a place between the grid's points. It pays off most with many
# parameters, since a grid's size multiplies with each.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_search_surface(swarm, ax=left)
plot_convergence(swarm, ax=right)
right.axhline(grid.best_score_, color="black", linestyle=":", label="the grid's best")
legend = right.legend()
