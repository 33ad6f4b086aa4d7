"""Run a model over data files a block at a time, and measure it on the way."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nimsparse
from nimsparse import Model
from nimsparse._utils.arrays import Floats

from .inputs import NumberFile
from .progress import Progress
from .terminal import counted

# A few thousand rows: enough to hide the cost of a block, and small beside the interpreter's own memory.
BLOCK_BYTES = 1 << 22
# Blocks of short rows are cut further, so that the margins of many classes and their text stay small too.
MARGINS_AT_ONCE = 1 << 17


class Scorer:
    """Running totals, so that memory does not grow with the file."""

    def __init__(self, model: Model, block_bytes: int | None = None) -> None:
        self._block_bytes = block_bytes or BLOCK_BYTES
        # Blocks keep the file's own indices; moving the model to them is cheaper than moving each block.
        base = model.index_base
        self.model = replace(
            model, columns=model.used_columns + base, n_features=model.n_features + base, index_base=0
        )
        self.rows = 0
        self.unseen_values = 0
        self.uses_index_below_base = False
        self._base = base
        self._labels = None if model.classes is None else _as_numbers(model.classes)
        self._correct = self._unknown_labels = 0
        self._log_loss = self._squared_error = self._absolute_error = self._deviance = 0.0
        self._target_mean = self._target_spread = 0.0

    def margins(
        self, data: list[Path], offsets: Path | None, threads: int | None, progress: Progress
    ) -> Iterator[Floats]:
        numbers = None if offsets is None else NumberFile(offsets, self.model.loss)
        step = max(1, MARGINS_AT_ONCE // np.size(self.model.intercept))
        blocks = nimsparse.iter_libsvm(
            [str(path) for path in data],
            block_bytes=self._block_bytes,
            n_threads=threads,
            progress=progress.reading,
        )
        for X, y in blocks:
            if unseen := self.model.count_unseen(X):
                self.unseen_values += unseen
                self.uses_index_below_base |= bool(X.indices.min() < self._base)
            for start in range(0, len(y), step):
                rows, targets = X if len(y) <= step else X[start : start + step], y[start : start + step]
                offset = None if numbers is None else numbers.take(len(targets))
                margins = self.model.decision_function(rows, offset)
                with np.errstate(all="ignore"):  # a metric that overflows is reported as infinite
                    (self._add_values if self._labels is None else self._add_labels)(margins, targets)
                self.rows += len(targets)
                yield margins
        if numbers is not None:
            numbers.check_finished()

    def _add_labels(self, margins: Floats, y: Floats) -> None:
        assert self._labels is not None
        order = np.argsort(self._labels)
        positions = order.take(np.searchsorted(self._labels[order], y), mode="clip")
        known = self._labels[positions] == y
        self._unknown_labels += int(np.count_nonzero(~known))
        self._correct += int(np.count_nonzero(known & (self.model.class_positions(margins) == positions)))
        if self.model.loss == "logistic":
            self._log_loss -= float(self.model.log_proba_from_margins(margins)[known, positions[known]].sum())

    def _add_values(self, margins: Floats, y: Floats) -> None:
        means = self.model.predict_from_margins(margins)
        self._squared_error += float(np.square(y - means).sum())
        self._absolute_error += float(np.abs(y - means).sum())
        # Chan's update: sums of squares about zero would cancel when the targets are far from it.
        shift, share = y.mean() - self._target_mean, len(y) / (self.rows + len(y))
        self._target_spread += float(len(y) * y.var() + shift * shift * self.rows * share)
        self._target_mean += float(shift * share)
        if self.model.loss == "poisson":
            self._deviance += float(2 * (np.where(y == 0, 0, y * (np.log(y) - margins)) - y + means).sum())

    def metrics(self) -> dict[str, Any]:
        found: dict[str, Any] = {"rows": self.rows, "unseen_values": self.unseen_values}
        if self._labels is None:
            found["mean_squared_error"] = self._squared_error / self.rows
            found["mean_absolute_error"] = self._absolute_error / self.rows
            if self._target_spread > 0:
                found["r_squared"] = 1 - self._squared_error / self._target_spread
            if self.model.loss == "poisson" and not np.isnan(self._deviance):
                found["mean_deviance"] = self._deviance / self.rows
            return found
        found["unknown_labels"] = self._unknown_labels
        if self._unknown_labels < self.rows:
            found |= {"accuracy": self._correct / self.rows, "correct": self._correct}
            if self.model.loss == "logistic":
                found["log_loss"] = self._log_loss / (self.rows - self._unknown_labels)
        return found

    def facts(self) -> list[tuple[str, str]]:
        """The metrics, for `show_facts`."""
        found, facts = self.metrics(), []
        if "accuracy" in found:
            facts.append(
                ("Accuracy", f"{found['accuracy']:.2%} ({self._correct:,} of {counted(self.rows, 'row')})")
            )
        else:
            facts.append(("Rows", f"{self.rows:,}"))
        names = {
            "log_loss": "Log loss",
            "mean_deviance": "Mean deviance",
            "mean_squared_error": "Mean squared error",
            "mean_absolute_error": "Mean absolute error",
            "r_squared": "R squared",
        }
        facts += [(name, f"{found[key]:.6g}") for key, name in names.items() if key in found]
        if self._unknown_labels:
            effect = "counted as wrong" if "accuracy" in found else "so there is no accuracy"
            facts.append(
                (
                    "Labels",
                    f"{counted(self._unknown_labels, 'row')} with a label that the model lacks, {effect}",
                )
            )
        if self.unseen_values:
            facts.append(
                ("Ignored", f"{counted(self.unseen_values, 'value')} of features unseen in training")
            )
        return facts

    def warnings(self) -> list[str]:
        if not self.uses_index_below_base:
            return []
        return [
            "the data uses index 0, but the model's features count from 1; are all its indices one too low?"
        ]


def _as_numbers(classes: NDArray[Any]) -> Floats:
    """Labels as a data file would give them; NaN, which matches no row, for text that is not a number."""

    def number(label: Any) -> float:
        try:
            return float(label)
        except (ValueError, OverflowError):
            return np.nan

    return np.array([number(label) for label in classes.tolist()])
