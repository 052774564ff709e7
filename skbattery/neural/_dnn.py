"""The deep feed-forward network of Premkumar et al."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._contract import Floats, Log
from .._utils.params import check_choice, check_sizes
from ._base import _NetworkRegressor, in_blocks
from ._modules import ACTIVATIONS, Perceptron
from ._training import Batch, Examples


@dataclass(repr=False, eq=False)
class DNNRegressor(_NetworkRegressor):
    """Deep feed-forward network.

    It sees one row at a time; put :class:`~skbattery.preprocessing.RollingFeatures`
    before it to get the method of Premkumar et al. [1]_. Inputs and target are scaled
    inside.

    Parameters
    ----------
    hidden_layer_sizes : sequence of int, default=(40, 40, 40)
        Units in each hidden layer.
    activation : str or sequence of str, default="selu"
        "selu", "sigmoid", "relu", "tanh" or "silu": one for all layers, or one for
        each. The paper uses sigmoid and SELU, and does not say where.
    output_activation : {"identity", "relu"}, default="identity"
        The paper's is "relu". It starts in its active half, so that it learns, and
        cuts off at 0 or at the lowest training target, whichever is lower.
    {training_parameters}

    Attributes
    ----------
    {training_attributes}

    Notes
    -----
    The paper's recipe is ``optimizer="sgd", schedule="step", loss="rmse",
    max_epochs=2100, weight_decay=0, n_starts=5, output_activation="relu"``. It has
    sigmoid and SELU layers, which we take for ``activation=("sigmoid", "selu",
    "selu")``.

    References
    ----------
    .. [1] Premkumar et al. (2022). State-of-charge estimation of lithium-ion battery
       for electric vehicles using deep neural network. Computers, Materials &
       Continua 73(3). :doi:`10.32604/cmc.2022.030490`

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.neural import DNNRegressor
    >>> from skbattery.preprocessing import RollingFeatures
    >>> X, y = make_drive_cycles(n_runs=4, sample_period=10, random_state=0)
    >>> dnn = DNNRegressor(max_epochs=30, random_state=0)
    >>> make_pipeline(RollingFeatures(), dnn).fit(X, y).score(X, y) > 0.95
    True
    """

    _module_class = Perceptron
    _default_updates = 30_000

    hidden_layer_sizes: Sequence[int] = (40, 40, 40)
    _: KW_ONLY
    activation: str | Sequence[str] = "selu"
    output_activation: str = "identity"
    optimizer: Any = "soap"

    @property
    def _speedup(self) -> int:
        return 15 if self.optimizer == "soap" else 1

    def _architecture(self, log: Log, y: Floats) -> dict[str, Any]:
        sizes = check_sizes(self.hidden_layer_sizes, "hidden_layer_sizes")
        activations = self.activation
        if isinstance(activations, str):
            activations = [activations] * len(sizes)
        if len(activations) != len(sizes):
            raise ValueError(
                f"activation must be one name, or one for each of the {len(sizes)} "
                f"hidden layers; got {self.activation!r}."
            )
        for activation in activations:
            check_choice(activation, "activation", ACTIVATIONS)
        check_choice(self.output_activation, "output_activation", ("identity", "relu"))
        floor = (y.min(axis=0, initial=0) - self.target_offset_) / self.target_scale_
        return {
            "sizes": [len(log.columns), *sizes, y.shape[1]],
            "activations": list(activations),
            "floor": floor.tolist() if self.output_activation == "relu" else None,
        }

    def _examples(self, log: Log, y: Tensor, rows: NDArray[np.bool_]) -> Examples:
        chosen = torch.from_numpy(rows)
        return _Rows(self._inputs(log)[chosen], y[chosen])

    def _answer(self, module: Any, log: Log) -> Tensor:
        return in_blocks(module, [self._inputs(log)], 2048, self.device)


class _Rows(Examples):
    def __init__(self, inputs: Tensor, y: Tensor) -> None:
        self.inputs, self.y = inputs, y

    def __len__(self) -> int:
        return len(self.y)

    def batches(self, size: int, rng: np.random.Generator | None) -> Iterator[Batch]:
        inputs, y = self.inputs, self.y
        if rng is not None:
            order = torch.from_numpy(rng.permutation(len(y)))
            inputs, y = inputs.index_select(0, order), y.index_select(0, order)
        return zip(inputs.split(int(size)), y.split(int(size)), strict=True)
