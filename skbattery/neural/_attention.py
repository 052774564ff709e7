"""The CNN-BiLSTM-attention network of Sun et al."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import torch
from sklearn.utils import check_scalar

from .._contract import Floats, Log, as_pandas, find_axis, has_names, validate_log
from .._cycles import clean, fit_cleaning, warn_of_gaps, warn_of_partial
from .._numerics.scaling import range_scaling
from .._utils.params import check_positive
from ._modules import AttentionModule
from ._sequence import _SequenceRegressor
from ._torch_state import one_thread

# The training targets fill this much of the tanh's range, since a cell ages past them.
_OUTPUT_SHARE = 0.3


@dataclass(kw_only=True, repr=False, eq=False)
class CNNBiLSTMAttentionRegressor(_SequenceRegressor):
    """Convolution, bidirectional LSTM and attention over the last few cycles.

    The SOH network of Sun et al. [1]_: min-max scaling, a width-1 tanh convolution,
    max pooling, dropout, a BiLSTM, sigmoid attention multiplied onto its output, and a
    dense tanh output. The BiLSTM runs both ways inside a trailing window only, so it is
    causal. For forecasts, make ``y`` with
    :func:`~skbattery.preprocessing.make_horizons`.

    In a cycle table the cycle number is an input, as in the paper, and gaps and
    outliers are repaired from earlier cycles.

    Parameters
    ----------
    convolution, bidirectional, attention : bool, default=True
        Turn off from the last to get the paper's ablations: CNN-BiLSTM, CNN-LSTM and
        LSTM.
    attention_gain : float, default=10
        The attention is ``sigmoid(attention_gain * (W h + b))``. The paper's form is 1,
        with no weight decay; under ours, that flattens every weight to one half.
    n_filters : int, default=128
        Filters in the convolution.
    pool_size : int, default=3
        Steps in the max pooling.
    pool_stride : int, default=1
        The paper's 3 would leave the BiLSTM one step.
    hidden_size : int, default=32
        Units in each direction of the LSTM.
    dropout : float, default=0.2
        After the pooling.
    {window_parameters}
    {training_parameters}

    Attributes
    ----------
    step_, n_steps_ : float, int
        The step in use, and the steps in a window: the paper's N.
    {training_attributes}

    Notes
    -----
    The paper's recipe is ``schedule="constant", weight_decay=0, max_epochs=300,
    attention_gain=1``, with the rate and batch size from a grid search. It names no
    optimizer; ``optimizer="adam"`` is our guess at it.

    References
    ----------
    .. [1] Sun et al. (2022). Prediction of battery SOH by CNN-BiLSTM network fused with
       attention mechanism. Energies 15(12). :doi:`10.3390/en15124428`

    Examples
    --------
    >>> from skbattery.datasets import make_ageing
    >>> from skbattery.neural import CNNBiLSTMAttentionRegressor
    >>> from skbattery.preprocessing import make_horizons
    >>> X, Y = make_horizons(*make_ageing(n_cells=2, random_state=0))
    >>> model = CNNBiLSTMAttentionRegressor(max_epochs=5, random_state=0).fit(X, Y)
    >>> model.predict(X[:10]).shape, model.attention_weights(X[:10]).shape
    ((10, 3), (10, 3))
    """

    _module_class = AttentionModule
    _default_updates = 1_500
    _most_default_epochs = 300
    _default_window = (60, 3)
    _most_default_steps = 6

    convolution: bool = True
    bidirectional: bool = True
    attention: bool = True
    attention_gain: float = 10.0
    n_filters: int = 128
    pool_size: int = 3
    pool_stride: int = 1
    hidden_size: int = 32
    dropout: float = 0.2
    learning_rate: float = 0.003
    weight_decay: float = 2.0  # with a few cells to learn from, it needs a firm hand
    batch_size: int = 64

    def attention_weights(self, X: Any) -> Any:
        """Read the attention paid to each step of each row's window.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table with the columns seen in ``fit``.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_steps)
            From 0 to 1, oldest step first, averaged over the LSTM's units. The last
            column is ``lag_0``.
        """
        log = self._validate(X)
        if not self.architecture_["attention"]:
            raise ValueError(
                "This network has no attention. Fit it with attention=True."
            )
        grid = self._grid(log, self._inputs(log))
        with one_thread(), torch.no_grad():
            blocks = self._encode(self.module_.attend, grid, self._context, 1)
            weights = torch.cat([block for _, block in blocks]).double().numpy()
        spacing = self.step_ * self.architecture_["pool_stride"]
        names = [f"lag_{k * spacing:g}" for k in reversed(range(weights.shape[1]))]
        return log.output(weights[grid.node_of_row], names)

    def _validate(self, X: Any, *, reset: bool = False) -> Log:
        is_table = has_names(X := as_pandas(X)) and find_axis(X) == "cycle"
        log = validate_log(self, X, reset=reset, allow_nan=is_table)
        if reset:
            self.cleaning_ = fit_cleaning(log) if is_table else None
        if self.cleaning_ is None:
            return validate_log(self, X) if is_table else log
        if not is_table:
            raise ValueError(
                "The cycle number is missing. Keep 'cycle' in X, as in fit."
            )
        warn_of_gaps(log)
        warn_of_partial(log, self.cleaning_, "Use SOHRegressor.")
        return replace(log, values=clean(log, self.cleaning_)).assign("cycle", log.time)

    def _input_scaling(self, log: Log) -> tuple[Floats, Floats]:
        return range_scaling(log.values)

    def _target_scaling(self, y: Floats) -> tuple[Floats, Floats]:
        middle, half_range = range_scaling(y)
        return middle, half_range / _OUTPUT_SHARE

    def _architecture(self, log: Log, y: Floats) -> dict[str, Any]:
        sizes = {
            name: int(check_scalar(getattr(self, name), name, Integral, min_val=1))
            for name in ("n_filters", "pool_size", "pool_stride", "hidden_size")
        }
        if not self.convolution:
            sizes.update(n_filters=0, pool_stride=1)
        return {
            "n_inputs": len(log.columns),
            "n_outputs": y.shape[1],
            "n_steps": self.n_steps_,
            "bidirectional": bool(self.bidirectional),
            "attention": bool(self.attention),
            "gain": check_positive(self.attention_gain, "attention_gain"),
            "dropout": self.dropout,
            **sizes,
        }

    @property
    def _span(self) -> int:
        return 1
