"""A causal one-dimensional convolutional network."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from sklearn.utils import check_scalar

from .._contract import Floats, Log
from ._modules import CausalConvModule
from ._sequence import _SequenceRegressor


@dataclass(repr=False, eq=False)
class CNNRegressor(_SequenceRegressor):
    """Causal convolutional network.

    The convolutional rival in Zhao et al. [1]_ and Sun et al. [2]_, neither of which
    gives its layers. Ours are residual, two-tap ReLU convolutions whose dilation
    doubles until they cover the window exactly, so that neighbouring rows share all
    their work. A small dense head reads the result beside the row's own inputs. An
    example is a window of consecutive answers.

    Parameters
    ----------
    n_filters : int, default=32
        Filters in each layer.
    dropout : float, default=0
        The share of each layer's output that is dropped in training.
    {window_parameters}
    {training_parameters}

    Attributes
    ----------
    step_, n_steps_ : float, int
        The step in use, and the steps in a window.
    {training_attributes}

    References
    ----------
    .. [1] Zhao et al. (2020). :doi:`10.1109/ACCESS.2020.2996225`
    .. [2] Sun et al. (2022). :doi:`10.3390/en15124428`

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.neural import CNNRegressor
    >>> X, y = make_drive_cycles(n_runs=4, sample_period=10, random_state=0)
    >>> cnn = CNNRegressor(window=100, max_epochs=20, random_state=0)
    >>> cnn.fit(X, y).score(X, y) > 0.9
    True
    """

    _module_class = CausalConvModule
    _default_updates = 6_000

    n_filters: int = 32
    _: KW_ONLY
    dropout: float = 0.0
    batch_size: int = 32

    def _architecture(self, log: Log, y: Floats) -> dict[str, Any]:
        check_scalar(self.n_filters, "n_filters", Integral, min_val=1)
        return {
            "n_inputs": len(log.columns),
            "n_outputs": y.shape[1],
            "context": self._context,
            "n_filters": self.n_filters,
            "dropout": self.dropout,
        }
