"""LIBLINEAR's model file; docs/liblinear.md says what it can and cannot hold."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nimsparse._utils.arrays import Floats
from nimsparse._utils.atomic import atomic_write
from nimsparse.errors import ModelFileError, option, warn
from nimsparse.model.fields import ModelFields, loss_of
from nimsparse.model.json_fields import damaged

HEADER_WORDS = (b"solver_type", b"nr_class", b"label", b"nr_feature", b"bias", b"rho")
# The first name listed for a loss is the one that an export borrows.
SOLVER_LOSSES = {
    "L2R_LR": "logistic",
    "L2R_LR_DUAL": "logistic",
    "L1R_LR": "logistic",
    "L2R_L2LOSS_SVC": "squared_hinge",
    "L2R_L2LOSS_SVC_DUAL": "squared_hinge",
    "L1R_L2LOSS_SVC": "squared_hinge",
    "L2R_L1LOSS_SVC_DUAL": "hinge",
    "MCSVM_CS": "crammer_singer",
    "L2R_L2LOSS_SVR": "squared",
    "L2R_L2LOSS_SVR_DUAL": "squared",
    "L2R_L1LOSS_SVR_DUAL": "absolute",
}
REGRESSIONS = {
    "squared_epsilon_insensitive": "squared",
    "huber": "squared",
    "epsilon_insensitive": "absolute",
    "quantile": "absolute",
}
# LIBLINEAR keeps labels, indices and positions in its weights in C ints.
INT_MAX = 2**31 - 1
# LIBLINEAR stops reading at the last weight, so words after it can carry what its header has no place for.
NOTE_ZERO_BASED = "nimsparse:zero-based"
NOTE_MULTINOMIAL = "nimsparse:multinomial"
NOTE_BASE_ASSUMED = "nimsparse:index-base-assumed"
NOTE_OFFSET = "nimsparse:offset"
# Zero rows are written this many at a time, so that a very wide model needs little memory.
ZERO_ROWS_AT_ONCE = 4096


def _stored_as(loss: str) -> str:
    """LIBLINEAR's files keep no parameter of a loss."""
    name = loss.partition(":")[0]
    return REGRESSIONS.get(name, name)


def check_exportable(loss: str, labels: NDArray[Any] | None = None, n_features: int = 0) -> None:
    """Refuse a model that LIBLINEAR's format cannot hold, before the work of fitting it.

    Parameters
    ----------
    loss : str
        The model's loss.
    labels : ndarray, optional
        Its classes; None for regression, or if they are not known yet.
    n_features : int, default 0
        Its width.

    Raises
    ------
    ModelFileError
        As ``Model.save(path, "liblinear")`` would.

    Examples
    --------
    >>> import numpy as np, nimsparse
    >>> nimsparse.check_exportable("logistic", np.array([-1, 1]), 1000)
    """
    advice = "save the model as JSON"
    if _stored_as(loss) not in SOLVER_LOSSES.values():
        raise ModelFileError(
            f"LIBLINEAR has no {loss} loss: its predictor would print the margin, not the mean; {advice}"
        )
    for label in [] if labels is None else labels.tolist():
        if not (isinstance(label, int | float) and -INT_MAX - 1 <= label <= INT_MAX and label == int(label)):
            raise ModelFileError(
                f"LIBLINEAR's labels are 32-bit integers, and {label!r} is not one; {advice}"
            )
    outputs = len(labels) if labels is not None and len(labels) > 2 else 1
    if (n_features + 1) * outputs > INT_MAX:
        raise ModelFileError(
            f"LIBLINEAR lists every weight, zeros too, and cannot hold {n_features:,} features; {advice}"
        )


def write(model: ModelFields, path: str | os.PathLike[str]) -> None:
    if model.encoding is not None and not model.encoding.is_plain:
        raise ModelFileError(
            "LIBLINEAR's format cannot hold a table's levels and gaps; save the model as JSON"
        )
    check_exportable(model.loss, model.classes, model.n_features)
    labels, rows = _in_file_order(model)
    has_bias = bool(model.settings.get("fit_intercept") or rows[-1].any())
    softmax = loss_of(model.loss).has_probabilities and model.weights.ndim == 2 and model.multi_class != "ovr"
    _warn_of_losses(model, softmax)
    with atomic_write(path) as file:
        file.write(f"solver_type {_solver_name(model)}\nnr_class {len(labels) or 2}\n")
        if labels:
            file.write(f"label {' '.join(map(str, labels))}\n")
        file.write(f"nr_feature {model.n_features}\nbias {1 if has_bias else -1}\nw\n")
        _write_rows(file, [*model.used_columns.tolist(), model.n_features], rows, has_bias)
        notes = {
            NOTE_ZERO_BASED: model.index_base == 0,
            NOTE_MULTINOMIAL: softmax,
            NOTE_BASE_ASSUMED: model.index_base_assumed,
            NOTE_OFFSET: model.settings.get("offset"),
        }
        file.writelines(f"{note}\n" for note, holds in notes.items() if holds)


def _solver_name(model: ModelFields) -> str:
    names = [name for name, loss in SOLVER_LOSSES.items() if loss == _stored_as(model.loss)]
    if model.settings.get("liblinear_solver") in names:
        return model.settings["liblinear_solver"]
    pure_l1 = model.settings.get("l1") and not model.settings.get("l2")
    return next((name for name in names if pure_l1 and name.startswith("L1R")), names[0])


def _in_file_order(model: ModelFields) -> tuple[list[int], Floats]:
    """The label line, and a row of weights for each used column and then for the intercept."""
    rows = np.vstack([np.atleast_2d(model.weights).T, np.atleast_1d(model.intercept)])
    if model.classes is None:
        return [], rows
    order = model.tie_order or list(range(len(model.classes)))
    if len(order) > 2:
        rows = rows[:, order]
    else:  # the weights point to the first label, and a tie goes to the second
        order = order[::-1]
        rows = rows if order[0] == 1 else -rows
        if model.loss == "crammer_singer":  # a column for each class, even of two
            rows = np.hstack([rows, -rows])
    return [int(label) for label in model.classes[order]], rows


def _write_rows(file: IO[str], positions: list[int], rows: Floats, has_bias: bool) -> None:
    zero_row, row_format = "0 " * rows.shape[1] + "\n", "%.17g " * rows.shape[1] + "\n"
    written = 0
    for position, row in zip(positions, rows.tolist(), strict=True):
        for start in range(written, position, ZERO_ROWS_AT_ONCE):
            file.write(zero_row * min(ZERO_ROWS_AT_ONCE, position - start))
        if has_bias or position != positions[-1]:
            file.write(row_format % tuple(row))
        written = position + 1


def _warn_of_losses(model: ModelFields, softmax: bool) -> None:
    if softmax:
        warn(
            "LIBLINEAR has no softmax: it will predict this multinomial model's labels exactly, but other "
            f"probabilities; fit with {option('multi_class', 'ovr')} if they must agree"
        )
    if model.index_base == 0:
        warn("LIBLINEAR counts features from 1 and this model from 0: add 1 to each index in its data files")
    if model.settings.get("offset"):
        warn("LIBLINEAR has no offsets: it will predict as if this model's were all 0")
    if model.covariance is not None:
        warn("LIBLINEAR's format has no place for standard errors; they are left out")
    if model.classes is not None and model.classes.dtype == bool:
        warn("LIBLINEAR's labels are integers: False and True become 0 and 1")


def parse(text: bytes) -> ModelFields:
    words = iter(text.split())
    header = _read_header(words)
    solver, n_features, bias = header["solver_type"], header["nr_feature"], header["bias"]
    regression = "SVR" in solver
    if not regression and "label" not in header:
        raise damaged("the 'label' line is missing")
    labels = np.array([] if regression else header["label"], dtype=np.int64)
    if not regression and len(set(labels.tolist())) < max(len(labels), 2):
        raise ModelFileError("a LIBLINEAR classifier needs two or more different labels to be read")
    outputs = len(labels) if len(labels) > 2 or solver == "MCSVM_CS" else 1
    rest = list(words)
    count = (n_features + (bias >= 0)) * outputs
    rows = _read_weights(rest, count).reshape(-1, outputs)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.vstack([rows[:n_features], rows[-1] * bias if bias >= 0 else np.zeros(outputs)])
        table, tie_order = (rows[:, 0], None) if regression else _in_class_order(labels, rows)
    if not np.isfinite(table).all():
        raise damaged("a weight is NaN or infinite")
    notes = {word.decode("latin-1") for word in rest[count:]}
    joint = solver == "MCSVM_CS" or NOTE_MULTINOMIAL in notes
    settings = {"loss": SOLVER_LOSSES[solver], "fit_intercept": bias >= 0, "liblinear_solver": solver}
    return ModelFields(
        loss=SOLVER_LOSSES[solver],
        n_features=n_features,
        columns=None,
        weights=np.ascontiguousarray(table[..., :-1]),
        intercept=table[:, -1].copy() if table.ndim == 2 else float(table[-1]),
        classes=None if regression else np.sort(labels),
        multi_class=("multinomial" if joint else "ovr") if table.ndim == 2 else None,
        index_base=0 if NOTE_ZERO_BASED in notes else 1,
        index_base_assumed=NOTE_BASE_ASSUMED in notes,
        settings=settings | ({"offset": True} if NOTE_OFFSET in notes else {}),
        tie_order=tie_order,
    )


def _in_class_order(labels: NDArray[np.int64], rows: Floats) -> tuple[Floats, list[int]]:
    """The weights for sorted labels, and the order in which the file's labels win a tie."""
    ranks = np.searchsorted(np.sort(labels), labels).tolist()
    if len(labels) == 2:  # LIBLINEAR predicts from the first column alone, even where there are two
        return (rows[:, 0] if ranks[0] == 1 else -rows[:, 0]), ranks[::-1]
    return rows.T[np.argsort(labels)], ranks


def _read_header(words: Iterator[bytes]) -> dict[str, Any]:
    header: dict[str, Any] = {}
    while (word := next(words, None)) != b"w":
        if word is None:
            raise damaged("it ends before the weights")
        if word not in HEADER_WORDS:
            raise damaged(f"{_shown(word)} is not a word of LIBLINEAR's header")
        key = word.decode()
        if key == "solver_type":
            header[key] = _solver(next(words, b""))
        elif key == "label":
            if "nr_class" not in header:
                raise damaged("'nr_class' must come before 'label'")
            header[key] = [_integer(next(words, b""), key, -INT_MAX - 1) for _ in range(header["nr_class"])]
        elif key in ("nr_class", "nr_feature"):
            header[key] = _integer(next(words, b""), key, 0)
        else:
            header[key] = _number(next(words, b""), f"'{key}'")
    for key in ("solver_type", "nr_class", "nr_feature", "bias"):
        if key not in header:
            raise damaged(f"the '{key}' line is missing")
    return header


def _solver(word: bytes) -> str:
    if word == b"ONECLASS_SVM":
        raise ModelFileError(
            "LIBLINEAR's one-class models are not supported, only classifiers and regression"
        )
    if word.decode("latin-1") not in SOLVER_LOSSES:
        raise damaged(f"the solver type {_shown(word)} is unknown")
    return word.decode()


def _read_weights(words: list[bytes], count: int) -> Floats:
    if len(words) < count:
        raise damaged(f"it is cut short, with {len(words)} of its {count} weights")
    # LIBLINEAR would ignore these, but then a wrong 'nr_feature' would shift the bias unnoticed.
    if len(words) > count and words[count].lstrip(b"+-.")[:1].isdigit():
        raise damaged(f"it has more than the {count} weights that its header announces")
    return np.array([_number(word, "a weight") for word in words[:count]], dtype=np.float64)


def _integer(word: bytes, key: str, least: int) -> int:
    with suppress(ValueError):
        if least <= int(word) <= INT_MAX:
            return int(word)
    raise damaged(f"'{key}' must be a whole number from {least} to {INT_MAX}, not {_shown(word)}")


def _number(word: bytes, what: str) -> float:
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise damaged(f"{what} is {_shown(word)}, not a finite number")
    return number


def _shown(word: bytes) -> str:
    return repr(word[:40].decode("utf-8", "replace"))
