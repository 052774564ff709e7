"""
Your own Transformer, beside the five methods
=============================================

:class:`~skbattery.neural.SequenceRegressor` trains a module of your own as it would
one of ours. Every budget is cut to seconds here, so do not quote this ranking.
"""

import torch
from sklearn.pipeline import make_pipeline
from torch import nn

from skbattery import neural
from skbattery.datasets import make_drive_cycles
from skbattery.model_selection import compare
from skbattery.plot import plot_comparison
from skbattery.preprocessing import RollingFeatures
from skbattery.svm import PSOSVR


class Transformer(nn.Module):
    def __init__(self, n_inputs: int, n_outputs: int, width: int = 16) -> None:
        super().__init__()
        self.embed = nn.Linear(n_inputs, width)
        self.position = nn.Parameter(0.1 * torch.randn(64, width))  # up to 64 steps
        self.encoder = nn.TransformerEncoderLayer(
            width, 2, 2 * width, dropout=0, batch_first=True, norm_first=True
        )
        self.head = nn.Linear(width, n_outputs)

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        states = self.embed(windows) + self.position[-windows.shape[1] :]
        return self.head(self.encoder(states)[:, -1])


X, y = make_drive_cycles(8, sample_period=30, temperatures=(25,), random_state=0)
short = {"window": 240, "max_epochs": 10}
models = {
    "my Transformer": neural.SequenceRegressor(Transformer, **short),
    "DNN": make_pipeline(RollingFeatures(), neural.DNNRegressor(max_epochs=30)),
    "PSO-SVR": make_pipeline(RollingFeatures(), PSOSVR(max_iter=3)),
    "recursive CNN": neural.RecursiveCNNRegressor(
        embedding=neural.RecursiveEmbedding(max_epochs=1), batch_size=64, **short
    ),
    "CNN-BiLSTM-attention": neural.CNNBiLSTMAttentionRegressor(n_filters=16, **short),
    "LSTM": neural.RecurrentRegressor(batch_size=8, **short),
}
table = compare(models, X, y, cv=2, seeds=1)
table[["rmse", "difference_lower", "difference_upper", "n_parameters"]].round(4)

# %%
# Where the interval on the difference holds 0, these runs do not tell a model from the
# best.

ax = plot_comparison(table.assign(rmse=100 * table["rmse"]), unit="% SOC")
