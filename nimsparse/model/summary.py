"""A model for people: what was fitted, and its weights by name."""

import html
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nimsparse.data.tables.cells import text_of
from nimsparse.model.covariance import wald_intervals
from nimsparse.model.fields import ModelFields

INTERCEPT = "intercept"
# Printed whole, a text model's weights would fill a terminal for minutes.
PRINTED_ROWS = 200
LONGEST_NAME = 60
ERRORS = {"plain": "std error", "sandwich": "robust error", "clustered": "clustered error"}


class WeightRow(NamedTuple):
    """The last five are None without standard errors."""

    label: Any
    """The class, if each has its own weights."""
    feature: str | int | None
    """Its name, or its index in a data file; None for the intercept."""
    weight: float
    std_error: float | None = None
    z: float | None = None
    p: float | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Model.summary` returns. It prints as a table, in a terminal or a notebook; loop over it for its rows.

    Each row has a `label` (the class, or None), a `feature` (a name, an index, or None for the intercept) and a
    `weight`; and with standard errors `std_error`, `z`, `p`, `low` and `high`. Zero weights are left out.

    Attributes
    ----------
    model : Model
        The model that it describes.
    level : float
        The coverage of the intervals.
    top : int or None
        How many of the largest weights it has for each class; None for all, of which up to 200 are printed.

    Examples
    --------
    >>> import nimsparse
    >>> summary = nimsparse.fit([[0], [1], [2]], [1, 3, 5], loss="squared", l2=0).summary()
    >>> summary.problem, [(row.feature, round(row.weight, 6)) for row in summary]
    ('squared loss, no penalty', [(None, 1.0), (1, 2.0)])
    """

    model: ModelFields
    level: float = 0.95
    top: int | None = None

    def __iter__(self) -> Iterator[WeightRow]:
        return self._rows(self.top)

    def _rows(self, top: int | None) -> Iterator[WeightRow]:
        model, covariance = self.model, self.model.covariance
        table = np.column_stack([np.atleast_2d(model.weights), np.atleast_1d(model.intercept)])
        errors = np.zeros((len(table), 0) if covariance is None else table.shape)
        if covariance is not None:
            errors[:, :-1] = covariance.coef_errors
            errors[:, -1] = 0 if covariance.intercept_error is None else covariance.intercept_error
        labels = model.classes.tolist() if model.classes is not None and len(table) > 1 else [None]
        for label, weights, own_errors in zip(labels, table, errors, strict=True):
            # A zero with a standard error is a finding.
            places = np.flatnonzero(
                (weights[:-1] != 0) | (False if covariance is None else own_errors[:-1] != 0)
            )
            if top is not None:
                places = places[np.argsort(-np.abs(weights[places]), kind="stable")[:top]]
            columns = model.used_columns[places]
            names = None if model.encoding is None else model.encoding.feature_names
            features = (columns + model.index_base).tolist() if names is None else [names[k] for k in columns]
            if model.settings.get("fit_intercept") or weights[-1]:
                features, places = [None, *features], np.append(-1, places)
            numbers = [weights[places]]
            if covariance is not None:
                with np.errstate(all="ignore"):
                    z = weights[places] / own_errors[places]
                p = np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z.tolist()])
                numbers += [
                    own_errors[places],
                    z,
                    p,
                    *wald_intervals(weights[places], own_errors[places], self.level).T,
                ]
            for feature, values in zip(features, np.transpose(numbers).tolist(), strict=True):
                yield WeightRow(label, feature, *values)

    @property
    def problem(self) -> str:
        """The loss, penalty and set, such as 'logistic loss, l2 = 0.001'."""
        model = self.model
        settings, parts = model.settings, [f"{model.loss.replace('_', ' ')} loss"]
        if model.classes is not None and len(model.classes) > 2:
            parts.append(
                f"{len(model.classes)} classes ({'one-vs-rest' if model.multi_class == 'ovr' else 'multinomial'})"
            )
        limits = [f"{name} = {settings[name]:.4g}" for name in ("l1", "l2") if settings.get(name)]
        if settings.get("radius"):
            limits.append(f"{float(settings.get('norm', 2)):g}-norm at most {settings['radius']:.4g}")
        parts += (limits or ["no penalty"]) + ["in groups"] * ("groups" in settings)
        parts += ["standardised"] * bool(settings.get("standardize")) + ["penalty factors"] * (
            "penalty_factor" in settings
        )
        for word, side in zip(("least", "most"), settings.get("bounds", ()), strict=False):
            if side is not None:
                parts.append(
                    f"weights at {word} " + ("their bounds" if isinstance(side, list) else f"{side:.4g}")
                )
        if factors := settings.get("class_weight"):
            listed = factors if factors == "balanced" else " ".join(f"{text_of(c)}={w:g}" for c, w in factors)
            parts.append(f"class weights {listed}")
        if model.encoding is not None and model.encoding.exposure is not None:
            parts.append(f"exposure {model.encoding.exposure}")
        elif settings.get("offset"):
            parts.append("offsets")
        return ", ".join(parts if settings.get("fit_intercept", True) else [*parts, "no intercept"])

    @property
    def facts(self) -> list[tuple[str, str]]:
        """Pairs of a heading and its text: the target, the reference levels, and with errors the deviance and AIC."""
        model, encoding, covariance, facts = self.model, self.model.encoding, self.model.covariance, []
        if encoding is not None:
            target = [] if encoding.target is None else [encoding.target]
            if model.classes is not None and len(model.classes) == 2:
                target.append("{1} against {0}".format(*map(text_of, model.classes.tolist())))
            facts += [("Target", ": ".join(target))] * bool(target)
            facts += [("Reference", ", ".join(encoding.reference_names))] * bool(encoding.reference_names)
        if covariance is not None:
            numbers = {"Deviance": covariance.deviance, "AIC": covariance.aic}
            facts += [(name, f"{value:.10g}") for name, value in numbers.items() if value is not None]
            if covariance.n_clusters is not None:
                facts.append(("Errors", f"clustered in {covariance.n_clusters:,} groups"))
        return facts

    def _all_facts(self) -> list[tuple[str, str]]:
        facts, report = [("Problem", self.problem)], self.model.report
        if "total_weight" in self.model.settings:
            facts.append(("Rows", f"{self.model.settings['total_weight']:,.10g}"))
        if report is not None:
            proof = (
                f"by the {report.stopping_test}" if report.gap is None else f"duality gap {report.gap:.1e}"
            )
            facts.append(("Fit", f"{'converged' if report.converged else 'NOT converged'}, {proof}"))
        return [(name, _printable(text)) for name, text in facts + self.facts]

    def _cells(self) -> tuple[list[list[str]], int, str]:
        """The header and the rows, how many columns hold text, and a note on the rows left out."""
        model, top, note = self.model, self.top, ""
        n_outputs, n_weights = np.size(model.intercept), np.count_nonzero(model.weights)
        if top is None and n_weights > PRINTED_ROWS:
            top = max(1, PRINTED_ROWS // n_outputs)
            note = f"The {top} largest{' for each class' * (n_outputs > 1)} of {n_weights:,} weights; top= shows more."
        header, forms = ["class", "feature", "weight"], ["#.6g"]
        if model.covariance is not None:
            percent = f"{100 * self.level:g}%"
            header += [ERRORS[model.covariance.kind], "z", "p", f"{percent} low", f"{percent} high"]
            forms += ["#.6g", ".2f", "#.2g", "#.6g", "#.6g"]
        cells = [header]
        for label, feature, *numbers in self._rows(top):
            names = (
                _printable(text_of(name), LONGEST_NAME)
                for name in (label, INTERCEPT if feature is None else feature)
            )
            cells.append([*names, *map(format, numbers, forms)])
        first = int(n_outputs == 1)
        return [row[first:] for row in cells], 2 - first, note

    def __repr__(self) -> str:
        from rich.cells import cell_len

        facts, (cells, n_texts, note) = self._all_facts(), self._cells()
        indent = max(len(name) for name, _ in facts) + 2
        lines = [*(name.ljust(indent) + text for name, text in facts), ""]
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
            lines.append(
                "  ".join(cell + gaps[k] if k < n_texts else gaps[k] + cell for k, cell in enumerate(row))
            )
        return "\n".join(lines + [note] * bool(note))

    def _repr_html_(self) -> str:
        def row(tags: list[str], cells: Any, n_texts: int) -> str:
            styles = ["left"] * n_texts + ["right"] * len(cells)
            parts = zip(tags, styles, map(html.escape, cells), strict=False)
            return (
                "<tr>"
                + "".join(f'<{t} style="text-align: {s}">{cell}</{t}>' for t, s, cell in parts)
                + "</tr>"
            )

        (header, *body), n_texts, note = self._cells()
        facts = "".join(row(["th", "td"], fact, 2) for fact in self._all_facts())
        rows = "".join(row(["td"] * len(header), cells, n_texts) for cells in body)
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table>{facts}</table><table>'
            f"<thead>{row(['th'] * len(header), header, n_texts)}</thead><tbody>{rows}</tbody></table>{note}</div>"
        )


def _printable(text: str, longest: int | None = None) -> str:
    text = text if longest is None or len(text) <= longest else f"{text[: longest - 1]}…"
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
