"""A fitted linear model and its predictions."""

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from nimsparse._utils.arrays import Floats, Mask, untouched_zeros
from nimsparse._utils.checks import require_choice, require_number
from nimsparse.data.features import Features
from nimsparse.data.libsvm.array import index_base_of
from nimsparse.data.tables import may_be_table
from nimsparse.data.validation import checked_matrix
from nimsparse.errors import DataError, ModelFileError, OptionError, option, warn
from nimsparse.model import json_format, liblinear
from nimsparse.model.covariance import Covariance, require_level, wald_intervals
from nimsparse.model.fields import loss_of
from nimsparse.model.packed import PackedFields, PackedWeights
from nimsparse.native.machine import require_memory
from nimsparse.objective.losses.base import LogLinkLoss

if TYPE_CHECKING:
    from nimsparse.model.summary import Summary

# Prediction spreads weights over all columns up to this many numbers (32 MB); beyond, it searches `columns`.
DENSE_TABLE_LIMIT = 1 << 22
WRITERS = {"json": json_format.write, "liblinear": liblinear.write}


class Model(PackedFields):
    """A fitted linear model, as `fit` and `load_model` return it.

    It keeps weights for the m columns that training used; every other column has weight zero.
    `coef` spreads them over all the columns.

    Attributes
    ----------
    loss : str
        The loss, as ``loss=`` spells it.
    n_features : int
        The width of the training data.
    columns : ndarray of shape (m,) or None
        The columns in use, sorted and counted from zero; None means all.
    weights : ndarray of shape (m,) or (K, m)
        A row for each class if there are K > 2. With two classes a positive margin means ``classes[1]``.
    intercept : float or ndarray of shape (K,)
        Added to every margin.
    classes : ndarray or None
        The sorted labels; None for regression.
    multi_class : {'multinomial', 'ovr'} or None
        How more than two classes were fitted.
    index_base : int
        The index that the training file gave to column 0. If it is not given, 0 is assumed.
    settings : dict
        The problem that was solved: its penalty, constraints and tolerance.
    report : Report or None
        How the fit went; None for a model from a LIBLINEAR file.
    covariance : Covariance or None
        The standard errors, if the fit was asked to keep them.
    tie_order : list of int or None
        Positions in `classes`, the winner of a tie first; None is their own order. Set by LIBLINEAR files.
    index_base_assumed : bool
        Nothing told the model its `index_base`, so a file's features may be matched to the wrong weights.
    encoding : Encoding or None
        How the features come from a table's columns, if the model was fitted to one.

    Examples
    --------
    >>> import nimsparse
    >>> model = nimsparse.fit([[0], [1], [2]], [1, 3, 5], loss="squared", l2=0)
    >>> model.coef.round(6).tolist(), round(model.intercept, 6)
    ([2.0], 1.0)
    """

    def __repr__(self) -> str:
        classes = "" if self.classes is None else f", {len(self.classes)} classes"
        nonzero = self._count_nonzero()
        return f"<Model: {self.loss} loss{classes}, {self.n_features} features, {nonzero} non-zero weights>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # without the cached arrays

    @property
    def features(self) -> Features:
        """The width, the columns in use, and the index base if it is known."""
        base = None if self.index_base_assumed else self.index_base
        return Features(self.n_features, self.columns, base, self.encoding)

    @property
    def feature_names(self) -> list[str] | None:
        """In the order of `coef`, such as 'age' and 'job=cook'; None unless the model was fitted to a table."""
        return None if self.encoding is None else list(self.encoding.feature_names)

    @property
    def has_probabilities(self) -> bool:
        """Whether `predict_proba` is defined for the model's loss."""
        return loss_of(self.loss).has_probabilities

    @cached_property
    def coef(self) -> Floats:
        """A copy of the weights over all columns, (d,) or (K, d); MemoryLimitError if it cannot fit."""
        return self._spread(self.weights, 0.0)

    @property
    def sparse_coef(self) -> Any:
        """The non-zero weights as a csr_array of shape (1, d) or (K, d); it exists at any width."""
        packed = self._still_packed() or PackedWeights.of(np.asarray(self.weights), self.columns)
        n_outputs = math.prod(packed.shape[:-1])
        ends = packed.outputs.searchsorted(np.arange(n_outputs + 1)).astype(packed.features.dtype)
        parts = packed.values.copy(), packed.features.copy(), ends
        return sparse.csr_array(parts, shape=(n_outputs, self.n_features))

    @property
    def std_errors(self) -> Floats | None:
        """Shaped like `coef`, NaN for columns that training never used; None without `covariance`."""
        return None if self.covariance is None else self._spread(self.covariance.coef_errors, np.nan)

    @property
    def intercept_std_error(self) -> float | Floats | None:
        """Shaped like `intercept`; None without `covariance`."""
        return None if self.covariance is None else self.covariance.intercept_error

    def confidence_intervals(self, level: float = 0.95) -> Floats:
        """Normal (Wald) intervals for `coef`, from a fit with ``covariance=True``.

        Parameters
        ----------
        level : float, default 0.95
            The probability that an interval covers the true value.

        Returns
        -------
        ndarray
            Shaped like `coef`, with a last axis for the low and high ends.

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"], l2=0, covariance=True)
        >>> model.confidence_intervals(0.9).round(1).tolist()
        [[-0.9, 2.7]]
        """
        return wald_intervals(self.coef, self._spread(self._kept_covariance().coef_errors, np.nan), level)

    def intercept_interval(self, level: float = 0.95) -> Floats:
        """The normal (Wald) interval for `intercept`, from a fit with ``covariance=True``.

        Parameters
        ----------
        level : float, default 0.95
            The probability that an interval covers the true value.

        Returns
        -------
        ndarray
            Shaped like `intercept`, with a last axis for the low and high ends.

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"], l2=0, covariance=True)
        >>> model.intercept_interval().shape
        (2,)
        """
        error = self._kept_covariance().intercept_error
        return wald_intervals(self.intercept, 0.0 if error is None else error, level)

    def summary(self, level: float = 0.95, top: int | None = None) -> "Summary":
        """The weights by name; with standard errors also z, p, intervals, the deviance and the AIC.

        Parameters
        ----------
        level : float, default 0.95
            The probability that an interval covers the true value.
        top : int, optional
            Keep only so many of the largest weights, for each class.

        Returns
        -------
        Summary
            Print it, show it in a notebook, or loop over its rows.

        Examples
        --------
        >>> import pandas, nimsparse
        >>> frame = pandas.DataFrame({"job": ["cook", "cook", "judge"], "pay": [1, 2, 4]})
        >>> print(nimsparse.fit(frame, "pay", loss="squared", l2=0).summary())  # doctest: +ELLIPSIS
        Problem    squared loss, no penalty
        ...
        feature     weight
        intercept  1.50000
        job=judge  2.50000
        """
        from nimsparse.model.summary import Summary

        require_level(level)
        if top is not None:
            require_number("top", top, 1, whole=True)
        return Summary(self, level, top)

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """The margins X w + b + offset.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or TableFile
            A sparse X may be narrower or wider than the training data; a dense one must be as wide.
            A table's columns are found by name, if the model was fitted to one.
        offset : array-like, optional
            One number, one for each row, or one for each margin. By default, for a table, what the columns
            give that gave the offset and the exposure in training.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, K)

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> (model.decision_function([[0], [3]]) > 0).tolist()
        [False, True]
        """
        if table := self._table_rows(X, offset is None, offset):
            X, own_offset, encoder = table
            offset = own_offset if offset is None else offset
            encoder.warn()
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
        """The label of each row, or for regression its mean.

        Parameters
        ----------
        X, offset : array-like
            As for `decision_function`.

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> model.predict([[0], [3]]).tolist()
        ['no', 'yes']
        """
        return self.predict_from_margins(self.decision_function(X, offset))

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Each class's probability, if the model `has_probabilities`.

        Parameters
        ----------
        X, offset : array-like
            As for `decision_function`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            The columns follow `classes`.

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> model.predict_proba([[1.5]]).round(3).tolist()
        [[0.5, 0.5]]
        """
        return np.exp(self.log_proba_from_margins(self.decision_function(X, offset)))

    def predict_from_margins(self, margins: Floats) -> NDArray[Any]:
        """`predict`, for margins that are already known.

        Parameters
        ----------
        margins : ndarray
            As `decision_function` returns them.

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> model.predict_from_margins(model.decision_function([[3]])).tolist()
        ['yes']
        """
        if self.classes is None:
            with np.errstate(over="ignore"):
                return loss_of(self.loss).inverse_link(margins)
        return self.classes[self.class_positions(margins)]

    def class_positions(self, margins: Floats) -> NDArray[np.intp]:
        """For each row, where its predicted label is in `classes`.

        Parameters
        ----------
        margins : ndarray
            As `decision_function` returns them.

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> model.class_positions(model.decision_function([[3]])).tolist()
        [1]
        """
        if margins.ndim == 1:
            return (margins >= 0 if self.tie_order == [1, 0] else margins > 0).astype(np.intp)
        if self.tie_order is None:
            return margins.argmax(axis=1)
        return np.array(self.tie_order)[margins[:, self.tie_order].argmax(axis=1)]

    def log_proba_from_margins(self, margins: Floats) -> Floats:
        """The logarithm of `predict_proba`, for margins that are already known.

        Parameters
        ----------
        margins : ndarray
            As `decision_function` returns them.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> model.log_proba_from_margins(model.decision_function([[1.5]])).round(2).tolist()
        [[-0.69, -0.69]]
        """
        if not self.has_probabilities:
            raise OptionError(f"only the logistic loss gives probabilities; this model's is {self.loss}")
        if margins.ndim == 1:
            return -np.logaddexp(0.0, np.column_stack([margins, -margins]))
        from scipy.special import log_softmax  # slow to import, and two classes do without it

        # One-vs-rest divides each class's own probability by their sum.
        return log_softmax(-np.logaddexp(0.0, -margins) if self.multi_class == "ovr" else margins, axis=1)

    def count_unseen(self, X: Any) -> int:
        """Count the non-zero values in columns that training never used, which predictions ignore.

        Parameters
        ----------
        X : array-like, sparse matrix or table
            Rows of any width. Of a table, the values are counted whose level training never saw.

        Returns
        -------
        int

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> model.count_unseen([[1, 5]])
        1
        """
        if table := self._table_rows(X, offsets=False):
            return int(table[2].unseen.total())
        X = sparse.csr_array(checked_matrix(X))
        return int(np.count_nonzero(X.data[self._slots(X.indices) == self.weights.shape[-1]]))

    def save(self, path: str | os.PathLike[str], format: str = "json") -> None:
        """Write the model to a file that `load_model` reads. A failure leaves an old file whole.

        Parameters
        ----------
        path : str or path-like
            The file; '-' is standard output.
        format : {'json', 'liblinear'}, default 'json'
            Only JSON holds every model, with its report.

        Examples
        --------
        >>> import nimsparse
        >>> model = nimsparse.fit([[0], [1], [2], [3]], ["no", "yes", "no", "yes"])
        >>> model.save("model.json")
        """
        require_choice("format", format, WRITERS)
        if not (np.isfinite(self.weights).all() and np.isfinite(self.intercept).all()):
            raise ModelFileError("a model with NaN or infinite weights cannot be saved")
        WRITERS[format](self, path)

    def _table_rows(self, X: Any, offsets: bool, given_offset: Any = None) -> Any:
        if self.encoding is None or not may_be_table(X):
            return None
        from nimsparse.model.table_rows import table_rows

        return table_rows(self.encoding, X, offsets, given_offset)

    def _warn_of_mismatches(self, X: Any, offset: ArrayLike | None) -> None:
        if offset is None and self.settings.get("offset"):
            warn(
                f"the model was fitted with offsets, and none are given ({option('offset')}); taking them as 0"
            )
        if not self.index_base_assumed and index_base_of(X) not in (None, self.index_base):
            warn(
                f"X's first column is its file's index {X.index_base}, but the model's is index {self.index_base}, "
                "and columns are matched by position; if the files count alike, use "
                f"read_libsvm(path, zero_based={self.index_base == 0})"
            )

    def _kept_covariance(self) -> Covariance:
        if self.covariance is None:
            raise OptionError(f"this model has no standard errors; fit it with {option('covariance', True)}")
        return self.covariance

    def _over_features(self, leading: tuple[int, ...], fill: float) -> Floats:
        shape = (*leading, self.n_features)
        require_memory(
            8 * math.prod(shape),
            f"a dense array over {self.n_features:,} features",
            "use sparse_coef, or columns and weights",
        )
        if fill != 0:
            return np.full(shape, fill)
        return untouched_zeros(shape) if self._still_packed() else np.zeros(shape)

    def _write_coef(self, zeros: Floats) -> None:
        if packed := self._still_packed():
            packed.spread(zeros)
        else:
            zeros[..., slice(None) if self.columns is None else self.columns] = self.weights

    def _spread(self, packed: Floats, fill: float) -> Floats:
        if self.columns is None:
            return packed.copy()
        spread = self._over_features(packed.shape[:-1], fill)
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
