"""A fitted linear model and its predictions."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from nimsparse._utils.arrays import Floats, Mask
from nimsparse.data.libsvm.array import index_base_of
from nimsparse.data.validation import checked_matrix
from nimsparse.errors import DataError, OptionError, warn
from nimsparse.model.covariance import Covariance
from nimsparse.model.report import Report
from nimsparse.native.machine import require_memory
from nimsparse.objective.losses.base import LogLinkLoss, Loss
from nimsparse.objective.losses.registry import loss_named

# Prediction spreads weights over all columns up to this many numbers (32 MB); beyond, it searches `columns`.
DENSE_TABLE_LIMIT = 1 << 22
PREDICTS_LIKE = {"hinge": "squared_hinge", "crammer_singer": "squared_hinge", "absolute": "squared"}
NOT_GIVEN = -1


@dataclass(eq=False, repr=False)
class Model:
    """Weights for the m columns that training used, out of `n_features`; every other column has weight zero.

    Regression and two classes have `weights` of shape (m,) and a float `intercept`; a positive margin
    means `classes[1]`. K > 2 classes have shapes (K, m) and (K,).
    """

    loss: str
    n_features: int
    columns: NDArray[np.int64] | None
    """Sorted, counted from zero; None means all."""
    weights: Floats
    intercept: Any
    classes: NDArray[Any] | None = None
    multi_class: str | None = None
    """'multinomial' or 'ovr' for more than two classes."""
    index_base: int = NOT_GIVEN
    """The index that the training file gave to column 0. If it is not given, 0 is assumed."""
    settings: dict[str, Any] = field(default_factory=dict)
    report: Report | None = None
    covariance: Covariance | None = None
    tie_order: list[int] | None = None
    """Positions in `classes`, the winner of a tie first; None is their own order. Set by LIBLINEAR files."""
    index_base_assumed: bool = False
    """Nothing told the model its `index_base`, so a file's features may be matched to the wrong weights."""

    def __post_init__(self) -> None:
        if self.index_base == NOT_GIVEN:
            self.index_base, self.index_base_assumed = 0, True

    def __repr__(self) -> str:
        classes = "" if self.classes is None else f", {len(self.classes)} classes"
        nonzero = np.count_nonzero(self.weights)
        return f"<Model: {self.loss} loss{classes}, {self.n_features} features, {nonzero} non-zero weights>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # without the cached arrays

    @property
    def used_columns(self) -> NDArray[np.int64]:
        """The column of each entry of `weights`: `columns`, with None spelled out."""
        return np.arange(self.n_features, dtype=np.int64) if self.columns is None else self.columns

    @cached_property
    def coef(self) -> Floats:
        """A copy of the weights over all columns, (d,) or (K, d); MemoryLimitError if it cannot fit."""
        return self._spread(self.weights, 0.0)

    @property
    def sparse_coef(self) -> Any:
        """The non-zero weights as a csr_array of shape (1, d) or (K, d); it exists at any width."""
        packed = sparse.csr_array(np.atleast_2d(self.weights))
        parts = (packed.data, self.used_columns[packed.indices], packed.indptr)
        return sparse.csr_array(parts, shape=(packed.shape[0], self.n_features))

    @property
    def std_errors(self) -> Floats | None:
        """Shaped like `coef`, NaN for columns that training never used; None without `covariance`."""
        return None if self.covariance is None else self._spread(self.covariance.coef_errors, np.nan)

    @property
    def intercept_std_error(self) -> float | Floats | None:
        return None if self.covariance is None else self.covariance.intercept_error

    def confidence_intervals(self, level: float = 0.95) -> Floats:
        """Normal (Wald) intervals for `coef`; a last axis holds the low and high ends."""
        return wald_intervals(self.coef, self._spread(self._kept_covariance().coef_errors, np.nan), level)

    def intercept_interval(self, level: float = 0.95) -> Floats:
        error = self._kept_covariance().intercept_error
        return wald_intervals(self.intercept, 0.0 if error is None else error, level)

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """The margins X w + b + offset, (n,) or (n, K).

        A sparse X may be narrower or wider than the training data; a dense one must be as wide.
        """
        self._warn_of_mismatches(X, offset)
        X = checked_matrix(X)
        with np.errstate(over="ignore", invalid="ignore"):
            margins = self._sparse_product(X) if sparse.issparse(X) else self._dense_product(X)
            margins += self.intercept
            finite = np.isfinite(margins)
            if offset is not None:
                offset = _checked_offset(offset, margins.shape, self.loss)
                margins += offset
                finite &= np.isfinite(margins) | (offset == -np.inf)
        if not finite.all():
            raise DataError("the values are too large for this model: a margin overflows")
        return margins

    def predict(self, X: Any, offset: ArrayLike | None = None) -> NDArray[Any]:
        """The label of each row, or for regression its mean."""
        return self.predict_from_margins(self.decision_function(X, offset))

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """An (n, K) array whose columns follow `classes`. Only the logistic loss has probabilities."""
        return np.exp(self.log_proba_from_margins(self.decision_function(X, offset)))

    def predict_from_margins(self, margins: Floats) -> NDArray[Any]:
        if self.classes is None:
            with np.errstate(over="ignore"):
                return loss_of(self.loss).inverse_link(margins)
        return self.classes[self.class_positions(margins)]

    def class_positions(self, margins: Floats) -> NDArray[np.intp]:
        """For each row, where its predicted label is in `classes`."""
        if margins.ndim == 1:
            return (margins >= 0 if self.tie_order == [1, 0] else margins > 0).astype(np.intp)
        if self.tie_order is None:
            return margins.argmax(axis=1)
        return np.array(self.tie_order)[margins[:, self.tie_order].argmax(axis=1)]

    def log_proba_from_margins(self, margins: Floats) -> Floats:
        if not loss_of(self.loss).has_probabilities:
            raise OptionError(f"only the logistic loss gives probabilities; this model's is {self.loss}")
        if margins.ndim == 1:
            return -np.logaddexp(0.0, np.column_stack([margins, -margins]))
        # One-vs-rest divides each class's own probability by their sum.
        scores = -np.logaddexp(0.0, -margins) if self.multi_class == "ovr" else margins
        scores = scores - scores.max(axis=1, keepdims=True)
        return scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))

    def count_unseen(self, X: Any) -> int:
        """How many non-zero values of X lie in columns that training never used, and so count for nothing."""
        X = sparse.csr_array(checked_matrix(X))
        return int(np.count_nonzero(X.data[self._slots(X.indices) == self.weights.shape[-1]]))

    def save(self, path: str | os.PathLike[str], format: str = "json") -> None:
        """Write the model as 'json' or 'liblinear'; '-' is standard output. A failure leaves an old file whole."""
        from nimsparse.model.files import save_model  # the formats import this module

        save_model(self, path, format)

    def _warn_of_mismatches(self, X: Any, offset: ArrayLike | None) -> None:
        if offset is None and self.settings.get("offset"):
            warn("the model was fitted with offsets, and none are given (offset=); taking them as 0")
        if not self.index_base_assumed and index_base_of(X) not in (None, self.index_base):
            warn(
                f"X's first column is its file's index {X.index_base}, but the model's is index {self.index_base}, "
                "and columns are matched by position; if the files count alike, use "
                f"read_libsvm(path, zero_based={self.index_base == 0})"
            )

    def _kept_covariance(self) -> Covariance:
        if self.covariance is None:
            raise OptionError("this model has no standard errors; fit it with covariance=True")
        return self.covariance

    def _spread(self, packed: Floats, fill: float) -> Floats:
        if self.columns is None:
            return packed.copy()
        require_memory(
            8 * self.n_features * len(np.atleast_2d(packed)),
            f"a dense array over {self.n_features:,} features",
            "use sparse_coef, or columns and weights",
        )
        shape = (*packed.shape[:-1], self.n_features)
        spread = np.zeros(shape) if fill == 0 else np.full(shape, fill)  # untouched zeros take no memory
        spread[..., self.columns] = packed
        return spread

    def _dense_product(self, X: NDArray[Any]) -> Floats:
        if X.shape[1] != self.n_features:
            raise DataError(f"X has {X.shape[1]} columns, but the model has {self.n_features} features")
        return X @ self._spread(self.weights, 0.0).T

    def _sparse_product(self, X: Any) -> Floats:
        width, outputs = X.shape[1], self.weights.shape[:-1]
        if width * int(np.prod(outputs)) <= max(DENSE_TABLE_LIMIT, self.weights.size):
            columns = self.used_columns
            inside = np.searchsorted(columns, width)
            table = np.zeros((width, *outputs))
            table[columns[:inside]] = self.weights.T[:inside]
            return X @ table
        table = np.concatenate([self.weights.T, np.zeros((1, *outputs))])
        return sparse.csr_array((X.data, self._slots(X.indices), X.indptr), (X.shape[0], len(table))) @ table

    def _slots(self, indices: NDArray[Any]) -> NDArray[Any]:
        """Where each column's weight is in `weights`; m for the columns without one."""
        m = self.weights.shape[-1]
        if self.columns is None or m == 0:
            return np.minimum(indices, m)
        if self.columns[-1] < DENSE_TABLE_LIMIT:
            table = np.full(self.columns[-1] + 2, m, dtype=np.int32)
            table[self.columns] = np.arange(m)
            return table.take(indices, mode="clip")
        slots = np.searchsorted(self.columns, indices)
        slots[self.columns.take(slots, mode="clip") != indices] = m
        return slots


def loss_of(spec: str) -> Loss:
    """A model's loss, or for one that only LIBLINEAR fits, a loss that predicts in the same way."""
    return loss_named(PREDICTS_LIKE.get(spec, spec))


def wald_intervals(estimates: ArrayLike, errors: ArrayLike, level: float) -> Floats:
    """Normal intervals that cover with probability `level`; a last axis holds the two ends.

    An infinite error, that of a weight with no finite optimum, gives (-inf, inf).
    """
    from statistics import NormalDist

    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    reach = -NormalDist().inv_cdf((1 - level) / 2) * np.asarray(errors, dtype=np.float64)
    return np.stack([np.asarray(estimates) - reach, np.asarray(estimates) + reach], axis=-1)


def usable_offsets(offset: Floats, loss: str) -> Mask:
    """Those to predict with: the finite ones, and under a log link the log of no exposure, whose mean is 0."""
    return offset < np.inf if isinstance(loss_of(loss), LogLinkLoss) else np.isfinite(offset)


def _checked_offset(offset: ArrayLike, shape: tuple[int, ...], loss: str) -> Floats:
    try:
        values = np.asarray(offset, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"offset must hold numbers: {error}") from None
    if values.ndim == 0:
        values = np.broadcast_to(values, shape)
    if values.shape not in (shape, shape[:1]):
        raise DataError(f"offset has shape {values.shape}, but the margins have shape {shape}")
    usable = usable_offsets(values, loss)
    if not usable.all():
        raise DataError(f"offset is NaN or infinite in row {np.argwhere(~usable)[0, 0]}")
    return values if values.shape == shape else values[:, None]
