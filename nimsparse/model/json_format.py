"""nimsparse's own model file; docs/model-files.md describes it."""

import json
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimsparse._utils.atomic import atomic_write
from nimsparse.convergence.history import EpochRecord
from nimsparse.errors import ModelFileError, OptionError
from nimsparse.model.covariance import Covariance
from nimsparse.model.fields import ModelFields, loss_of
from nimsparse.model.json_encoding import read_encoding, stored_encoding
from nimsparse.model.json_fields import (
    NOTHING,
    damaged,
    decode,
    plain,
    take,
    take_array,
    take_finite,
    take_float,
)
from nimsparse.model.json_weights import read_weights, stored_weights
from nimsparse.model.report import Report
from nimsparse.native.machine import require_memory

FORMAT_NAME = "nimsparse-model"
FORMAT_VERSION = 2
# A 300 x 300 covariance is 2 MB of text; a larger one is left out, and its standard errors kept.
COVARIANCE_ENTRY_LIMIT = 300 * 300
LARGEST_INDEX = 2**63 - 1
# The JSON values that each type of label is stored as.
LABEL_TYPES: dict[str, set[type]] = {
    "bool": {bool},
    "str": {str},
    "bytes": {str},
    "object": {bool, int, float, str},
    **{f"{sign}int{bits}": {int} for sign in ("", "u") for bits in (8, 16, 32, 64)},
    **{f"float{bits}": {int, float} for bits in (16, 32, 64)},
}


def write(model: ModelFields, path: str | os.PathLike[str]) -> None:
    weights = stored_weights(np.atleast_2d(model.weights), model.used_columns + model.index_base)
    clustered = model.covariance is not None and model.covariance.kind == "clustered"
    document = {
        "format": FORMAT_NAME,
        # The lowest that holds the model, so that an older release still reads what it can.
        "version": 2 if model.encoding is not None or "packed_weights" in weights or clustered else 1,
        "loss": model.loss,
        "classes": None if model.classes is None else _stored_classes(model.classes),
        "multi_class": model.multi_class,
        "tie_order": plain(model.tie_order),
        "n_features": int(model.n_features),
        "index_base": int(model.index_base),
        "index_base_assumed": bool(model.index_base_assumed),
        "settings": plain(model.settings),
        "report": plain(model.report),
        "intercept": np.atleast_1d(model.intercept).astype(np.float64).tolist(),
        **({} if model.encoding is None else {"encoding": stored_encoding(model.encoding)}),
        **weights,
        "covariance": None if model.covariance is None else _stored_covariance(model.covariance),
    }
    # One key a line: easy to read with `head`, and several times faster to write than indented JSON.
    lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items()]
    with atomic_write(path) as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def parse(text: bytes) -> ModelFields:
    document = decode(text)
    _check_version(document)
    loss = take(document, "loss", str)
    try:
        classifies = loss_of(loss).classifies
    except OptionError:
        raise ModelFileError(
            f"the loss {loss[:40]!r} is unknown; the file is damaged, from a newer nimsparse, or needs register_loss"
        ) from None
    classes = _read_classes(take(document, "classes", dict)) if classifies else None
    many = classes is not None and len(classes) > 2
    outputs = len(classes) if classes is not None and many else 1
    multi_class = take(document, "multi_class", str, NOTHING)
    if multi_class not in ("multinomial", "ovr") and (many or multi_class is not None):
        raise damaged("'multi_class' must be 'multinomial' or 'ovr'")
    n_features, index_base = take(document, "n_features", int), take(document, "index_base", int)
    if index_base not in (0, 1) or not 0 <= n_features <= LARGEST_INDEX:
        raise damaged("'index_base' or 'n_features' is out of range")
    # The encoding comes first, so that a false count of features is refused before it takes memory.
    stored = take(document, "encoding", dict, NOTHING) if document["version"] > 1 else None
    encoding = None if stored is None else read_encoding(stored, n_features)
    columns, weights = read_weights(document, outputs, n_features, index_base)
    intercept = take_finite(document, "intercept", outputs)
    settings = take(document, "settings", dict)
    _check_settings(settings)
    weights = weights if many else weights[0]
    return ModelFields(
        loss=loss,
        n_features=n_features,
        columns=None if len(columns) == n_features else columns,
        weights=weights,
        intercept=intercept if many else float(intercept[0]),
        classes=classes,
        multi_class=multi_class,
        index_base=index_base,
        index_base_assumed=bool(take(document, "index_base_assumed", bool, NOTHING)),
        settings=settings,
        report=_read_report(take(document, "report", dict, NOTHING)),
        covariance=_read_covariance(take(document, "covariance", dict, NOTHING), weights.shape),
        tie_order=_read_tie_order(document, classes),
        encoding=encoding,
    )


def _check_version(document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT_NAME:
        raise ModelFileError("this JSON file is not a nimsparse model")
    version = take(document, "version", int)
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"the model has format version {version}, newer than the version {FORMAT_VERSION} "
            "that this nimsparse reads; upgrade nimsparse"
        )
    if version < 1:
        raise damaged("'version' must be at least 1")


def _check_settings(settings: dict[str, Any]) -> None:
    """Any setting may be kept, but those that a summary prints must have their types."""
    plain(settings)  # refuses what could not be saved again
    for key in ("l1", "l2", "radius"):
        take_float(settings, key, NOTHING)
    if "total_weight" in settings:
        take_float(settings, "total_weight")
    if settings.get("radius") and settings.get("norm", "inf") != "inf":
        take_float(settings, "norm")
    for side in take(settings, "bounds", list) if "bounds" in settings else ():
        if not isinstance(side, list):
            take_float({"bounds": side}, "bounds", NOTHING)
    if settings.get("class_weight") not in (None, "balanced"):
        for pair in take(settings, "class_weight", list):
            if not isinstance(pair, list) or len(pair) != 2 or type(pair[0]) not in LABEL_TYPES["object"]:
                raise damaged("'class_weight' must hold pairs of a label and a number")
            take_float({"class_weight": pair[1]}, "class_weight")


def _stored_classes(classes: NDArray[Any]) -> dict[str, Any]:
    kind = {"U": "str", "T": "str", "S": "bytes"}.get(classes.dtype.kind, classes.dtype.name)
    if kind not in LABEL_TYPES:
        raise ModelFileError(f"labels of type {kind} cannot be kept in a model file; use numbers or text")
    values = plain([label.decode("latin-1") for label in classes] if kind == "bytes" else classes)
    if not set(map(type, values)) <= LABEL_TYPES[kind]:
        raise ModelFileError("only finite numbers, booleans and text can be kept as labels in a model file")
    return {"type": kind, "values": values}


def _read_classes(stored: dict[str, Any]) -> NDArray[Any]:
    kind, values = take(stored, "type", str), take(stored, "values", list)
    if kind not in LABEL_TYPES or not set(map(type, values)) <= LABEL_TYPES[kind]:
        raise damaged("the labels in 'classes' are not of their stated type")
    if kind in ("str", "bytes"):  # NumPy pads each to the longest
        require_memory(4 * len(values) * max(map(len, values), default=0), "the list of classes")
    try:
        # NumPy 1 wraps an integer that is out of range.
        if "int" in kind and not all(np.iinfo(kind).min <= label <= np.iinfo(kind).max for label in values):
            raise OverflowError
        with np.errstate(over="raise"):
            classes = np.array(
                [label.encode("latin-1") for label in values] if kind == "bytes" else values, kind
            )
    except (ArithmeticError, ValueError):
        raise damaged("a label in 'classes' does not fit its stated type") from None
    labels = classes.tolist()
    if any(isinstance(label, float) and not np.isfinite(label) for label in labels):
        raise damaged("a label in 'classes' is NaN or infinite")
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise damaged("'classes' must hold two or more different labels")
    return classes


def _read_tie_order(document: dict[str, Any], classes: NDArray[Any] | None) -> list[int] | None:
    if document.get("tie_order") is None:
        return None
    order = take_array(document, "tie_order", np.int64).tolist()
    if classes is None or sorted(order) != list(range(len(classes))):
        raise damaged("'tie_order' must list each class's position once")
    return order


def _read_report(stored: dict[str, Any] | None) -> Report | None:
    if stored is None:
        return None
    counts = take(stored, "counts", dict)
    if not set(map(type, counts.values())) <= {int, float}:
        raise damaged("'counts' must hold only numbers")
    history = [
        EpochRecord(
            epoch=take_float(record, "epoch"),
            seconds=take_float(record, "seconds"),
            objective=take_float(record, "objective"),
            gap=take_float(record, "gap", NOTHING),
            certificate=take_float(record, "certificate", NOTHING),
            passes=take_float(record, "passes", NOTHING),
        )
        for record in take(stored, "history", list)
    ]
    return Report(
        solver=take(stored, "solver", str),
        reason=take(stored, "reason", str),
        converged=take(stored, "converged", bool),
        objective=take_float(stored, "objective"),
        gap=take_float(stored, "gap", NOTHING),
        stopping_test=take(stored, "stopping_test", str),
        epochs=take_float(stored, "epochs"),
        seconds=take_float(stored, "seconds"),
        history=history,
        counts=counts,
        passes=take_float(stored, "passes", NOTHING),
    )


def _stored_covariance(covariance: Covariance) -> dict[str, Any]:
    matrix, intercept_error = covariance.matrix, covariance.intercept_error
    kept = matrix is not None and matrix.size <= COVARIANCE_ENTRY_LIMIT
    return {
        "kind": covariance.kind,
        "coef_errors": plain(covariance.coef_errors.ravel()),
        "intercept_error": None if intercept_error is None else plain(np.atleast_1d(intercept_error)),
        "matrix_shape": list(matrix.shape) if matrix is not None and kept else None,
        "matrix": plain(matrix.ravel()) if matrix is not None and kept else None,
        **{name: plain(getattr(covariance, name)) for name in ("deviance", "aic", "n_clusters")},
    }


def _read_covariance(stored: dict[str, Any] | None, shape: tuple[int, ...]) -> Covariance | None:
    if stored is None:
        return None
    kind = take(stored, "kind", str)
    if kind not in ("plain", "sandwich", "clustered"):
        raise damaged("the covariance's 'kind' must be 'plain', 'sandwich' or 'clustered'")
    outputs = shape[0] if len(shape) == 2 else 1
    errors = take_array(stored, "coef_errors", np.float64, outputs * shape[-1]).reshape(shape)
    intercept_error: Any = None
    if stored.get("intercept_error") is not None:
        values = take_array(stored, "intercept_error", np.float64, outputs)
        intercept_error = values if len(shape) == 2 else float(values[0])
    matrix = None
    if stored.get("matrix") is not None:
        entries, sides = (
            take_array(stored, "matrix", np.float64),
            take_array(stored, "matrix_shape", np.int64),
        )
        try:
            matrix = entries.reshape(sides)
        except ValueError:
            raise damaged("the covariance's 'matrix' does not match its 'matrix_shape'") from None
    deviance, aic = (take_float(stored, name, NOTHING) for name in ("deviance", "aic"))
    return Covariance(
        kind, errors, intercept_error, matrix, deviance, aic, take(stored, "n_clusters", int, NOTHING)
    )
