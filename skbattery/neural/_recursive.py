"""The recursive embedding of Zhao et al., alone and with their multi-channel CNN."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.base import TransformerMixin, clone
from sklearn.utils import Tags, check_scalar
from torch import Tensor

from .._contract import Floats, Ints, Log, own_data, signal_kind, validate_log
from .._numerics.scaling import mean_and_scale, range_scaling
from .._utils.params import check_choice, check_input_features
from ..exceptions import DataError
from ._sequence import Blocks, Grid, _SequenceRegressor, _WindowNetwork
from ._torch_state import one_thread
from ._training import Batch, Examples, Target
from ._tree import POOLINGS, MultiChannelCNN, TreeAutoencoder

# Windows overlap almost wholly, so an epoch need not visit every one.
_MOST_WINDOWS_IN_EPOCH = 4096


@dataclass(repr=False, eq=False)
class RecursiveEmbedding(TransformerMixin, _WindowNetwork):
    """Map the recent past of each signal to a vector, with a tree-structured network.

    The unsupervised first stage of Zhao et al. [1]_: ``parent = tanh(W1 left + W2
    right + b)``, with the same weights at every node. The paper gives neither the tree
    nor its objective. Ours is balanced over the trailing window, and is trained as a
    recursive autoencoder that must rebuild the whole window from its root.

    A pack's ``voltage_1``, ``voltage_2``, ... share one tree, and so do its
    temperatures. Every other column has its own.

    Parameters
    ----------
    n_components : int, default=40
        Numbers for each signal, from -1 to 1.
    {window_parameters}
    {training_parameters}

    Attributes
    ----------
    reconstruction_error_ : float
        The mean absolute error of rebuilt windows on held-out rows, as a share of each
        signal's training range. The paper trains until it is under 0.02. Rows are held
        out for it with or without ``early_stopping``.
    reconstruction_errors_ : dict
        The same, for each tree.
    step_, n_steps_ : float, int
        The step in use, and the leaves of a tree.
    {training_attributes}

    References
    ----------
    .. [1] Zhao et al. (2020). Lithium-ion batteries state of charge prediction of
       electric vehicles using RNNs-CNNs neural networks. IEEE Access 8.
       :doi:`10.1109/ACCESS.2020.2996225`

    Examples
    --------
    >>> from skbattery.datasets import make_drive_cycles
    >>> from skbattery.neural import RecursiveEmbedding
    >>> X, _ = make_drive_cycles(n_runs=4, sample_period=30, random_state=0)
    >>> embedding = RecursiveEmbedding(window=240, max_epochs=3, random_state=0)
    >>> embedding.fit_transform(X).shape[1]
    120
    """

    _module_class = TreeAutoencoder
    _default_updates = 2_000
    _most_default_epochs = 50
    _always_holds_out = True

    n_components: int = 40
    _: KW_ONLY
    learning_rate: float = 0.003
    batch_size: int = 32

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train the trees.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A log or a cycle table. Every column but run and time is a signal.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        resume = self._resumes()
        log = self._resume(X) if resume else self._validate(X, reset=True)
        no_target = np.empty((len(log), 0))
        if not resume:
            self._set_up(log, no_target)
        held = self._train(log, no_target, Target(), resume=resume)
        with one_thread(), torch.no_grad():
            module = self.module_
            batches = self._examples(log, torch.empty(0), held).batches(256, None)
            errors = [module(y.to(self.device)).cpu() - y for _, y in batches]
            sizes = torch.cat(errors).abs().unflatten(1, (-1, self.n_steps_))
        by_kind = sizes.mean((0, 2)) / 2  # scaled signals run from -1 to 1
        self.reconstruction_errors_ = dict(
            zip(self.kinds_, by_kind.tolist(), strict=True)
        )
        self.reconstruction_error_ = float(by_kind.mean())
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Train for ``max_epochs`` more, as :meth:`fit` does with ``warm_start``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            More rows of the same kind of battery.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        with self._warm():
            return self.fit(X)

    def transform(self, X: Any) -> Any:
        """Embed the window that ends at each row's last whole step.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            A table with the columns seen in ``fit``.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_columns * n_components)
            In single precision. A DataFrame, with run and time in its index, if ``X``
            is one.
        """
        log = validate_log(self, X)
        with one_thread():
            grid = self._embed(log)
        vectors = grid.nodes.numpy()[grid.node_of_row]
        return log.output(vectors, list(self.get_feature_names_out()), self)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Name the output columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input columns.

        Returns
        -------
        ndarray of str
            ``voltage_vec0``, ``voltage_vec1``, and so on.
        """
        names = check_input_features(self, input_features)
        size = self.architecture_["size"]
        return np.array(
            [f"{name}_vec{k}" for name in names for k in range(size)], object
        )

    def _embed(self, log: Log) -> Grid:
        """Return the log's grid, with every signal's vector at each node."""
        grid, blocks = self._slide(log)
        vectors = torch.empty(
            len(grid.nodes), len(log.columns) * self.architecture_["size"]
        )
        with torch.no_grad():
            for nodes, block in blocks:
                vectors[nodes] = block
        return replace(grid, nodes=vectors)

    def _slide(self, log: Log, then: Any = None) -> tuple[Grid, Blocks]:
        """Return the log's grid, and blocks of its vectors or a function of them."""
        grid, embed = self._grid(log, self._inputs(log)), self.module_.embed
        encode = embed if then is None else lambda windows: then(embed(windows))
        return grid, self._encode(encode, grid, self._context, 2 * self.n_steps_)

    def _input_scaling(self, log: Log) -> tuple[Floats, Floats]:
        # Signals that share a tree must share a scale.
        kinds, _ = _kinds(log)
        same = kinds[:, None] == kinds
        low = np.where(same, log.values.min(axis=0), np.inf).min(axis=1)
        high = np.where(same, log.values.max(axis=0), -np.inf).max(axis=1)
        return range_scaling(np.array([low, high]))

    def _architecture(self, log: Log, y: Floats) -> dict[str, Any]:
        size = check_scalar(self.n_components, "n_components", Integral, min_val=1)
        kinds, self.kinds_ = _kinds(log)
        return {"kinds": kinds.tolist(), "size": int(size), "n_leaves": self.n_steps_}

    def _examples(self, log: Log, y: Tensor, rows: NDArray[np.bool_]) -> Examples:
        grid = self._grid(log, self._inputs(log))
        ends = np.unique(grid.node_of_row[rows])
        return _SignalWindows(grid, ends, self.architecture_["kinds"], self.n_steps_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _kinds(log: Log) -> tuple[Ints, list[str]]:
    """Number each column's tree, and name the trees."""
    names = [c if signal_kind(c) == c else f"{signal_kind(c)}_n" for c in log.columns]
    kinds, distinct = pd.Index(names).factorize()
    return kinds, list(distinct)


class _SignalWindows(Examples):
    """Windows that are their own target: one signal of each kind, drawn at random."""

    def __init__(self, grid: Grid, ends: Ints, kinds: list[int], n_steps: int) -> None:
        self.grid, self.ends, self.n_steps = grid, ends, n_steps
        self.signals = [
            np.flatnonzero(np.equal(kinds, k)) for k in range(max(kinds) + 1)
        ]

    def __len__(self) -> int:
        return min(len(self.ends), _MOST_WINDOWS_IN_EPOCH)

    def batches(self, size: int, rng: np.random.Generator | None) -> Iterator[Batch]:
        rng = rng or np.random.default_rng(0)
        epoch = rng.choice(self.ends, len(self), replace=False)
        segments = self.grid.segments
        for start in range(0, len(epoch), size):
            ends = epoch[start : start + size, None]
            first = segments[np.searchsorted(segments, ends, side="right") - 1]
            nodes = np.maximum(ends + np.arange(1 - self.n_steps, 1), first)
            values = self.grid.nodes.numpy()
            parts = [
                values[nodes, rng.choice(kind, ends.shape)] for kind in self.signals
            ]
            windows = torch.from_numpy(np.hstack(parts))
            yield windows, windows


@dataclass(repr=False, eq=False)
class RecursiveCNNRegressor(_SequenceRegressor):
    """A recursive embedding of each signal, read by a multi-channel CNN.

    The method of Zhao et al. [1]_. :class:`RecursiveEmbedding` is trained first, on
    its own. Its vectors feed a CNN with one channel for each signal, stride 1 and ReLU.
    The paper counts seven hidden layers and does not list them. Ours are three
    convolutions, two poolings and two dense layers, the last of which also sees the
    row's own inputs.

    Parameters
    ----------
    signals : {"TVC", "TV"}, default="TVC"
        Temperature, voltage and current, or those without current. Any other column is
        used either way. In a bare array, current is the second column.
    embedding : bool or RecursiveEmbedding, default=True
        False gives the CNN the raw windows. An instance sets how the embedding is
        trained; its ``window`` and ``step`` are replaced by this estimator's.
    n_filters : int, default=16
        Filters in each convolution.
    pooling : {"average", "max"}, default="average"
        The paper's text says average, and its Algorithm 1 max.
    dropout : float, default=0.1
        Before the dense layers.
    {window_parameters}
    {training_parameters}

    Attributes
    ----------
    embedding_ : RecursiveEmbedding or None
        The fitted first stage.
    step_, n_steps_ : float, int
        The step in use, and the steps in a window: the paper's N.
    {training_attributes}

    Notes
    -----
    The paper's recipe, for its 280 rows of 15 s, is ``window=4200, step=15,
    batch_size=2048, max_epochs=50``. By default the embedding gets no more epochs than
    ``max_epochs``.

    References
    ----------
    .. [1] Zhao et al. (2020). Lithium-ion batteries state of charge prediction of
       electric vehicles using RNNs-CNNs neural networks. IEEE Access 8.
       :doi:`10.1109/ACCESS.2020.2996225`

    Examples
    --------
    >>> from skbattery.datasets import make_pack
    >>> from skbattery.neural import RecursiveCNNRegressor
    >>> X, y = make_pack(n_runs=4, n_cells=4, sample_period=30, random_state=0)
    >>> model = RecursiveCNNRegressor(window=240, max_epochs=10, random_state=0)
    >>> model.fit(X, y).score(X, y) > 0.8
    True
    """

    _module_class = MultiChannelCNN
    _default_updates = 12_000
    _most_default_epochs = 100

    signals: str = "TVC"
    _: KW_ONLY
    embedding: bool | RecursiveEmbedding = True
    n_filters: int = 16
    pooling: str = "average"
    dropout: float = 0.1
    learning_rate: float = 0.005
    batch_size: int = 128

    def _set_up(self, log: Log, y: Floats) -> None:
        check_choice(self.signals, "signals", ("TVC", "TV"))
        check_choice(self.pooling, "pooling", POOLINGS)
        check_scalar(self.n_filters, "n_filters", Integral, min_val=1)
        unused = ("current" if log.named else "x1") if self.signals == "TV" else None
        self.positions_ = [i for i, name in enumerate(log.columns) if name != unused]
        if not self.positions_:
            raise DataError(
                'signals="TV" leaves no column. Add voltage or temperature.'
            )
        super()._set_up(log, y)

    def _architecture(self, log: Log, y: Floats) -> dict[str, Any]:
        self.embedding_ = self._new_embedding()
        length = self.n_steps_
        if self.embedding_ is not None:
            signals = self._signals(log)
            with own_data():  # it has been checked
                self.embedding_.fit(signals.table(signals.values, signals.columns))
            with one_thread():
                vectors = self.embedding_._embed(signals)
            sample = vectors.nodes[:: len(vectors.nodes) // 10_000 + 1].double().numpy()
            self.vector_scaling_ = np.array(mean_and_scale(sample), dtype=np.float32)
            length = self.embedding_.n_components
        return {
            "n_signals": len(self.positions_),
            "length": length,
            "n_outputs": y.shape[1],
            "n_filters": self.n_filters,
            "pooling": self.pooling,
            "dropout": self.dropout,
        }

    def _default(self, name: str) -> Any:
        if name != "embedding":
            return None
        embedding = RecursiveEmbedding(device=self.device, verbose=self.verbose)
        if self.max_epochs is not None:
            embedding.max_epochs = min(self.max_epochs, 16)
        return embedding

    def _new_embedding(self) -> RecursiveEmbedding | None:
        if isinstance(self.embedding, RecursiveEmbedding):
            embedding = clone(self.embedding)
        else:
            check_choice(self.embedding, "embedding", (True, False))
            if not self.embedding:
                return None
            embedding = self._default("embedding")
        if embedding.random_state is None:
            embedding.random_state = self.random_state
        return embedding.set_params(window=self.step_ * self.n_steps_, step=self.step_)

    def _signals(self, log: Log) -> Log:
        if len(self.positions_) == len(log.columns):
            return log
        columns = tuple(log.columns[position] for position in self.positions_)
        return replace(log, values=log.values[:, self.positions_], columns=columns)

    def _inputs(self, log: Log) -> Tensor:
        return super()._inputs(log)[:, self.positions_]

    def _grid(self, log: Log, inputs: Tensor) -> Grid:
        if self.embedding_ is None:
            return super()._grid(log, inputs)
        grid = self.embedding_._embed(self._signals(log))
        offset, scale = torch.tensor(self.vector_scaling_)
        grid.nodes.sub_(offset).div_(scale)
        return grid

    def _encoder(self, module: Any, log: Log, inputs: Tensor) -> tuple[Grid, Blocks]:
        if self.embedding_ is None:
            return super()._encoder(module, log, inputs)
        offset, scale = torch.tensor(self.vector_scaling_, device=self.device)

        # Training keeps every node's vectors; a prediction needs each only once.
        def read(vectors: Tensor) -> Tensor:
            steps = ((vectors - offset) / scale).flatten(0, 1)[:, None]
            return module.encode(steps).reshape(*vectors.shape[:2], -1)

        return self.embedding_._slide(self._signals(log), read)

    @property
    def _context(self) -> int:
        return self.n_steps_ - 1 if self.embedding_ is None else 0

    @property
    def _span(self) -> int:
        return 1
