"""`fit_path`: one model for each of many penalties, each fit starting from the last."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from nimsparse._utils.arrays import Floats, Integers, Mask
from nimsparse.errors import ConvergenceWarning, OptionError, option, warn
from nimsparse.fitting.arrays import prepare
from nimsparse.fitting.fit_problem import FitProblem, threads
from nimsparse.fitting.options import FitOptions, PathKeywords, split_strength, with_fit_options
from nimsparse.fitting.standard_errors import require_covariance, with_covariance
from nimsparse.model.linear import Model
from nimsparse.selection import plot
from nimsparse.selection.grid import Grid
from nimsparse.selection.homotopy_path import fits_by_homotopy
from nimsparse.selection.moment_path import fits_at_once, suits_moment_path

DEFAULT_PENALTIES = 50


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyPath:
    """Models from the strongest penalty to the weakest. Index it or loop over it for the models.

    Attributes
    ----------
    penalties : ndarray
        In decreasing order. A penalty p means l1 = p * l1_ratio and l2 = p * (1 - l1_ratio).
    l1_ratio : float
        The fraction of each penalty that is l1.
    models : list of Model
        One for each penalty.

    Examples
    --------
    >>> import nimsparse
    >>> path = nimsparse.fit_path([[0], [1], [2]], [0, 1, 2], loss="squared", penalties=[0.1, 1])
    >>> path.penalties.tolist(), path.coefs.round(2).tolist()
    ([1.0, 0.1], [[0.0], [0.85]])
    """

    penalties: Floats
    l1_ratio: float
    models: list[Model]

    def __repr__(self) -> str:
        first, last = self.penalties[[0, -1]]
        return (
            f"<PenaltyPath: {len(self)} penalties from {first:.3g} to {last:.3g}, l1_ratio {self.l1_ratio:g}>"
        )

    def __len__(self) -> int:
        return len(self.models)

    def __iter__(self) -> Iterator[Model]:
        return iter(self.models)

    def __getitem__(self, index: int) -> Model:
        return self.models[index]

    @property
    def coefs(self) -> Floats:
        """Each model's `coef`, along a new first axis."""
        coefs = self[0]._over_features((len(self), *np.shape(self[0].intercept)), 0.0)
        for zeros, model in zip(coefs, self, strict=True):
            model._write_coef(zeros)
        return coefs

    @property
    def intercepts(self) -> Floats:
        """Each model's `intercept`, along a new first axis."""
        return np.array([model.intercept for model in self])

    @property
    def n_nonzero(self) -> Integers:
        """How many features each model uses."""
        return np.array([model._count_used() for model in self])

    @property
    def converged(self) -> Mask:
        """Whether each model was proven optimal."""
        return np.array([bool(model.report and model.report.converged) for model in self])

    def plot(self, axes: Any = None, feature_names: Sequence[str] | None = None) -> Any:
        """Draw the weights against the penalty.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        feature_names : sequence of str, optional
            A name for each feature, for the legend; by default those from the table.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import nimsparse
        >>> figure = nimsparse.fit_path([[0], [1], [2]], [0, 1, 1], penalties=5).plot(feature_names=["age"])
        """
        panel = plot.draw_weights(axes, self.models, self.penalties, feature_names)
        plot.label_penalties(panel, self.penalties, self.l1_ratio, self.n_nonzero)
        return panel.figure


def path_options(keywords: Mapping[str, Any]) -> FitOptions:
    """`fit`'s options, less those that a path sets itself."""
    for name in ("l1", "l2", "C"):
        if keywords.get(name) is not None:
            raise OptionError(
                f"a path sets {option(name)} itself; give {option('penalties')} and {option('l1_ratio')} instead"
            )
    return FitOptions.from_keywords(keywords)


class PathProblem(FitProblem):
    """Keeps the solver's state from each penalty to the next, and its warnings for `warn_once`."""

    along_path = True
    trouble: str | None = None

    def warn(self, message: str) -> None:
        self.trouble = self.trouble or message

    def solve_along(self, grid: Grid, penalties: Floats, model: Model | None = None) -> Iterator[Model]:
        """Fit at each penalty in turn, starting from `model`. Call it inside a `threads` block."""
        if self._last_fit is None and len(penalties) > 1:
            self.promise_l1(split_strength(penalties[-1], grid.l1_ratio)[0])
        strengths = [split_strength(penalty, grid.l1_ratio) for penalty in penalties.tolist()]
        ahead, by_moments = fits_by_homotopy(self, model, strengths), False
        for step, (l1, l2) in enumerate(strengths):
            if fit := next(ahead, None):
                self._last_fit, model = fit, fit[0]
                yield model
                continue
            if self.options.covariance:
                require_covariance(self, l1, l2)
            model = self.solve(l1, l2, model)
            yield with_covariance(self, model) if self.options.covariance else model
            if not by_moments and suits_moment_path(self):
                ahead, by_moments = fits_at_once(self, model, strengths[step + 1 :]), True
            elif step == 0:
                # A homotopy leaves a first penalty that is far from the start to an ordinary fit.
                ahead = fits_by_homotopy(self, model, strengths[1:])


def warn_once(trouble: str | None, penalties: Floats, converged: Mask) -> None:
    if trouble:
        unproven = penalties[~converged]
        message = f"at {len(unproven)} of {len(penalties)} penalties, from {unproven[0]:.3g} down, {trouble}"
        warn(message, ConvergenceWarning)


@with_fit_options
def fit_path(
    X: Any,
    y: Any,
    *,
    penalties: int | Sequence[float] | Floats = DEFAULT_PENALTIES,
    l1_ratio: float = 1.0,
    min_ratio: float | None = None,
    sample_weight: Any = None,
    offset: Any = None,
    **options: Unpack[PathKeywords],
) -> PenaltyPath:
    """Fit at each penalty p, from the strongest down, with l1 = p * l1_ratio and l2 = p * (1 - l1_ratio).

    Each fit starts from the last, and is proven to `tol` as a single fit is.

    Parameters
    ----------
    X, y, sample_weight, offset : array-like
        As for `fit`.
    penalties : int or array-like, default 50
        A list, or how many to space evenly on a log scale. They start at the least penalty that zeroes every
        penalised weight; for pure l2, where weights can gain at most 1% of the objective.
    l1_ratio : float, default 1
        1 is the lasso, 0 is ridge.
    min_ratio : float, optional
        The last penalty over the first. By default 1e-4 for l1 and 1e-6 for l2, or what it takes to reach
        1 / rows; with more columns than rows, 1e-3 and 1e-6.

    Returns
    -------
    PenaltyPath

    Examples
    --------
    >>> import nimsparse
    >>> path = nimsparse.fit_path([[0, 1], [1, 0], [2, 1]], [0, 1, 3], loss="squared", penalties=3)
    >>> path.n_nonzero.tolist()
    [0, 2, 2]
    """
    grid, settings = Grid(penalties, l1_ratio, min_ratio), path_options(options)
    with threads(settings.n_threads):
        data = prepare(X, y, settings, sample_weight, offset, grid.is_penalised)
        fit_problem = PathProblem(data.rows, data.options, data.coding)
        values, start = grid.lay_out(fit_problem, data.rows, data.coding)
        path = PenaltyPath(values, l1_ratio, list(fit_problem.solve_along(grid, values, start)))
    warn_once(fit_problem.trouble, values, path.converged)
    return path
