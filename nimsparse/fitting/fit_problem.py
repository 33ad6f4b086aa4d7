"""A fit made ready: labels recoded, columns laid out, and one problem for each model to be solved."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats, untouched_zeros
from nimsparse.convergence.history import EpochRecord
from nimsparse.convergence.polish import least_squares_answer, to_full_precision
from nimsparse.convergence.separation import Separation, can_separate, complete_separation, find_separation
from nimsparse.convergence.stopping import StoppingTest
from nimsparse.data import labels
from nimsparse.data.blocks import Block
from nimsparse.data.sources import RowSource
from nimsparse.errors import ConvergenceWarning, DataError, OptionError, SeparationWarning, option, warn
from nimsparse.fitting.column_map import ColumnMap
from nimsparse.fitting.options import FitOptions
from nimsparse.fitting.scales import column_scales
from nimsparse.model.linear import Model
from nimsparse.model.report import Report
from nimsparse.native._pool import ThreadPool
from nimsparse.native.blas import process_limit, thread_limit
from nimsparse.native.machine import thread_count
from nimsparse.objective.losses.registry import loss_named
from nimsparse.objective.multinomial import MultinomialProblem
from nimsparse.objective.problem import Problem, Targets
from nimsparse.objective.targets import regression_targets, require_weight
from nimsparse.solvers import loop
from nimsparse.solvers.auto import Choice, choose
from nimsparse.solvers.base import Context, Step
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.loop import Stop
from nimsparse.subproblem.whitening import Whitening

Coding = AnyArray | np.dtype[Any]

# The price of a solver goes with the root of the penalty at most, so within this factor a choice still stands.
CHOICE_RANGE = 10.0


@contextmanager
def threads(n_threads: int | None) -> Iterator[None]:
    """Kernels called within use this many threads."""
    with process_limit, thread_limit, ThreadPool(thread_count(n_threads)):
        yield


class FitProblem:
    """Rows and options, ready to be solved at one penalty or, keeping the solver's state, at several."""

    along_path = False
    whitening: Whitening | None = None
    """The Hessian at the last fit's weights, if its stopping test formed one and standard errors will need it."""
    loss_value: float | None = None
    """The mean loss there, likewise."""

    def __init__(
        self, rows: RowSource, options: FitOptions, coding: Coding | None = None, probed: Block | None = None
    ) -> None:
        """`coding` turns the rows' float labels back into the user's, as `labels.encode` returned it.

        Fits with the same `probed` rows centre their columns and targets alike.
        """
        if options.names_features:
            from nimsparse.fitting.by_name import by_position

            options = by_position(options, rows.features)
        self.options, self.loss = options, loss_named(options.loss)
        self.column_map = ColumnMap(rows, options, probed)
        self._has_offset = rows.sample().offset is not None
        self.classes: AnyArray | None = None
        self.multi_class: str | None = None
        self.carried: dict[object, Any] = {}
        self._last_fit: tuple[Model, Floats] | None = None
        self._last_choice: tuple[Choice, float, float] | None = None
        self._separations: dict[tuple[int, int], Separation | None] = {}
        self.unbounded = np.zeros((0, self.column_map.size), bool)
        """For each of the last fit's vectors, the user's weights and intercept that have no finite optimum."""
        self._last_recoding: tuple[list[float], RowSource] | None = None
        if self.loss.classifies:
            self._find_classes(np.dtype(np.float64) if coding is None else coding)
        else:
            self._targets = regression_targets(self.rows, self.loss, options.fit_intercept)
            self.total_weight = self._targets.total_weight
        if self.multi_class == "ovr" and isinstance(options.groups, str) and options.groups == "classes":
            raise OptionError(
                f"{option('groups', 'classes')} needs the classes fitted together, by the logistic loss"
            )
        if options.standardize:
            weighted = self._recoded(self._values) if self.loss.classifies else self.rows
            self.column_map.standardize(column_scales(weighted))

    @property
    def rows(self) -> RowSource:
        return self.column_map.rows

    def promise_l1(self, least: float) -> None:
        """Before the first solve: no l1 will be weaker. A column too light for any slopes to outweigh it stays at 0."""
        if least > 0 and self.loss.max_slope < math.inf:
            steepest = self.loss.max_slope * (self._factors.max() if self.loss.classifies else 1.0)
            self.column_map.drop_light_columns(least * self.total_weight / steepest)
            self._last_recoding = None

    def _find_classes(self, coding: Coding) -> None:
        self._values, totals = labels.tally_classes(self.rows)
        classes = labels.decode(self._values, coding)
        self._factors = labels.class_factors(self.options.class_weight, classes, totals)
        self._totals = totals * self._factors
        self.total_weight = sum(self._totals.tolist())
        require_weight(self.total_weight)
        # Rows of weight 0 count as absent, and so does a class that has no others.
        self._present = self._totals.nonzero()[0]
        self.classes = classes[self._present]
        if len(self.classes) < 2:
            raise DataError(
                f"the data holds only one class, {self.classes.tolist()[0]!r}; a classifier needs at least two"
            )
        if len(self.classes) > 2:
            self.multi_class = self.options.multi_class or (
                "multinomial" if self.loss.has_probabilities else "ovr"
            )

    def _recoded(self, codes: Floats) -> RowSource:
        if self._last_recoding is None or self._last_recoding[0] != codes.tolist():
            recode = partial(labels.recode, self._values, codes, self._factors)
            self._last_recoding = codes.tolist(), self.rows.map(recode)
        return self._last_recoding[1]

    def problems(self, l1: float, l2: float) -> Iterator[Problem]:
        """One problem; or for one-vs-rest, one for each class in turn."""
        if self.multi_class == "multinomial":
            if self._has_offset:
                raise OptionError(
                    f"an offset shared by all classes cancels in a softmax; use {option('multi_class', 'ovr')}"
                )
            codes = np.zeros(len(self._values))
            codes[self._present] = np.arange(len(self._present))
            log_totals = np.log(self._totals[self._present])
            targets = Targets(
                self.total_weight, log_totals - log_totals.mean(), 0.0, math.log(len(log_totals))
            )
            penalty = self.column_map.penalty(l1, l2, len(self._present))
            yield MultinomialProblem(
                self._recoded(codes), self.loss, penalty, targets, self.column_map.levels
            )
            return
        penalty = self.column_map.penalty(l1, l2)
        if self.classes is None:
            yield Problem(self.rows, self.loss, penalty, self._targets, self.column_map.levels)
            return
        for positive in self._present.tolist()[0 if self.multi_class else 1 :]:
            codes = np.array([1.0 if k == positive else -1.0 for k in range(len(self._values))])
            start = self.loss.link(float(codes.dot(self._totals)) / self.total_weight)
            yield Problem(
                self._recoded(codes),
                self.loss,
                penalty,
                Targets(self.total_weight, np.array([start])),
                self.column_map.levels,
            )

    def vectors_of(self, model: Model | None) -> Floats | None:
        """A model of another loss or other classes says nothing of this problem, so it gives a cold start."""
        if self._last_fit is not None and model is self._last_fit[0]:
            return self._last_fit[1].copy()
        if model is None or (model.loss, model.multi_class) != (self.loss.spec, self.multi_class):
            return None
        if self.classes is not None and (
            model.classes is None or model.classes.tolist() != self.classes.tolist()
        ):
            return None
        return self.column_map.from_user(model)

    def model(self, vectors: Floats, l1: float, l2: float, report: Report | None = None) -> Model:
        """The model with these solver vectors, one a row."""
        options = self.options
        columns, weights, intercepts = self.column_map.to_user(
            vectors, mostly_zero=l1 > 0 and (self.along_path or len(vectors) > 1)
        )
        if self.multi_class == "multinomial":
            # A softmax ignores what all classes share, so of the equal answers give the one that sums to zero.
            intercepts -= intercepts.mean()
            if not (l1 or l2 or options.radius or options.bounds is not None):
                weights -= weights.mean(axis=0)
        settings = {"loss": self.loss.spec, "l1": l1, "l2": l2, "total_weight": self.total_weight}
        settings |= options.settings
        if self._has_offset:
            settings["offset"] = True
        return Model(
            loss=self.loss.spec,
            n_features=self.column_map.n_features,
            columns=columns,
            weights=weights,
            intercept=intercepts if self.multi_class else float(intercepts[0]),
            classes=self.classes,
            multi_class=self.multi_class,
            index_base=self.rows.features.first_index,
            index_base_assumed=self.rows.features.index_base is None,
            settings=settings,
            report=report,
            encoding=self.rows.features.encoding,
        )

    def solve(
        self,
        l1: float,
        l2: float,
        warm_start: Model | None = None,
        checkpoint: Callable[[Model], object] | None = None,
        started: float | None = None,
    ) -> Model:
        """Fit at one penalty, within `threads`. `checkpoint` is given the weights of each epoch."""
        started = time.perf_counter() if started is None else started
        on_path = self._last_fit is not None and warm_start is self._last_fit[0]
        options, warm = self.options, self.vectors_of(warm_start)
        n_vectors = len(self._present) if self.multi_class else 1
        vectors = untouched_zeros((n_vectors, self.column_map.size)) if warm is None else warm
        counts: Counter[str] = Counter()
        successors: list[str] = []
        outcomes, passes = [], 0.0
        self.unbounded, culprits = untouched_zeros(vectors.shape, bool), None

        def save(place: slice, step: Step) -> None:
            if checkpoint and np.isfinite(step.w).all():
                vectors[place] = step.w.reshape(-1, self.column_map.size)
                checkpoint(self.model(vectors, l1, l2))

        for index, problem in enumerate(self.problems(l1, l2)):
            place = slice(index, index + problem.n_outputs)
            choice, stopping = self.choice_for(problem, l1, l2), StoppingTest(problem, options.tol)
            start = problem.cold_start() if warm is None else problem.penalty.project(vectors[place].ravel())
            # Row state for every class at once would multiply the memory.
            carried = {} if self.multi_class == "ovr" else self.carried
            context = Context(
                start,
                warm is not None,
                stopping,
                options.seed,
                on_path,
                carried,
                counts,
                successors,
                self.along_path,
            )
            observers = loop.Observers(
                options.callback, options.progress, checkpoint and partial(save, place)
            )
            with np.errstate(all="ignore"):
                outcome = loop.run(choice.solver, problem, context, options.max_epochs, observers)
                separation = self._separation(index, stopping, outcome)
                outcomes.append(outcome if outcome.trouble else self._polished(stopping, outcome))
            found = outcomes[-1].check.w.reshape(-1, self.column_map.size)
            if self.multi_class == "ovr":
                vectors[place] = found
            else:
                vectors = found
            if options.covariance and self.multi_class is None:
                self.loss_value = None if self.loss.quadratic else outcomes[-1].check.measurement.loss_value
                self.whitening = stopping.stationarity.whitening_at(outcomes[-1].check.w)
            if separation is not None:
                self.unbounded[place] = self.column_map.moved_by(
                    separation.directions, separation.culprits | (outcome.stop is Stop.SEPARABLE)
                )
                named = separation.culprits.reshape(-1, self.column_map.size).any(axis=0)
                culprits = named if culprits is None else culprits | named
            counts["proof passes"] += round(stopping.passes)
            passes += float(problem.passes)
        report = _report(choice, successors, stopping, outcomes, {**counts, "passes": passes}, started)
        trouble = None if report.converged else next(each.trouble for each in outcomes if each.trouble)
        del outcome, outcomes  # so that the model's weights can take the gradient's memory
        model = self.model(vectors, l1, l2, report)
        self._last_fit = model, vectors
        if trouble:
            self.warn(f"{report.solver} did not converge: {trouble}")
        if culprits is not None and culprits.any():
            cause = "the classes" if self.loss.classifies else "rows whose target is 0 from the rest"
            warn(
                f"no finite weight is optimal for {self.column_map.describe(culprits)}: the data separates {cause}"
                f" there, so its value is arbitrary. Set {option('l2')} above 0, or drop or merge such columns",
                SeparationWarning,
            )
        return model

    def choice_for(self, problem: Problem, l1: float, l2: float) -> Choice:
        """A choice serves neighbouring penalties too, and every class of one-vs-rest."""
        if self._last_choice is not None:
            choice, *strengths = self._last_choice
            pairs = zip(strengths, (l1, l2), strict=True)
            if all(old / CHOICE_RANGE <= new <= old * CHOICE_RANGE for old, new in pairs):
                return choice
        shape = Shape.of(problem)
        shape.along_path = self.along_path
        self._last_choice = choose(shape, self.options.solver), l1, l2
        return self._last_choice[0]

    def _separation(self, index: int, stopping: StoppingTest, outcome: loop.Outcome) -> Separation | None:
        """It depends only on which weights are free, so a path looks for it once."""
        problem, options = stopping.problem, self.options
        if outcome.stop is Stop.SEPARABLE:
            return complete_separation(problem)
        cut_short = outcome.trouble and (options.max_epochs is not None or options.callback is not None)
        if not can_separate(problem) or (cut_short and not options.covariance):
            return None
        if stopping.stationarity.found_overlap(outcome.check.w):
            return None
        key = index, len(problem.penalty.free)
        if key not in self._separations:
            dense = stopping.narrow or bool(options.covariance)
            self._separations[key] = find_separation(problem, outcome.check.w, dense)
        return self._separations[key]

    def _polished(self, stopping: StoppingTest, outcome: loop.Outcome) -> loop.Outcome:
        problem, check = stopping.problem, outcome.check
        if problem.loss.quadratic and problem.penalty.smooth and not problem.penalty.has_gap:
            answer = least_squares_answer(stopping, check)
            if answer is not None:
                return replace(outcome, check=answer)
            if stopping.narrow or problem.rows.n_rows < problem.size:
                warn(
                    f"many weights fit equally well, and the shortest were not found; set {option('l2')} above 0"
                )
        return (
            replace(outcome, check=to_full_precision(stopping, check)) if self.options.covariance else outcome
        )

    def warn(self, message: str) -> None:
        warn(message, ConvergenceWarning)


def _summed(records: list[EpochRecord]) -> EpochRecord:
    def total(name: str) -> Any:
        values = [getattr(record, name) for record in records]
        return None if None in values else sum(values)

    epoch = max(record.epoch for record in records)
    return EpochRecord(
        epoch, total("seconds"), total("objective"), total("gap"), total("certificate"), total("passes")
    )


def _report(
    choice: Choice,
    successors: list[str],
    stopping: StoppingTest,
    outcomes: list[loop.Outcome],
    counts: dict[str, float],
    started: float,
) -> Report:
    """For one-vs-rest the objective, the gap and the history are sums over the classes."""
    objective = gap = 0.0
    epochs, converged, histories = outcomes[0].epochs, True, []
    for outcome in outcomes:
        objective, gap = objective + outcome.check.objective, gap + outcome.check.error
        epochs, converged = max(epochs, outcome.epochs), converged and not outcome.trouble
        if outcome.history:
            histories.append(outcome.history)
    history = (
        histories[0]
        if len(histories) == 1
        else [
            _summed([records[min(k, len(records) - 1)] for records in histories])
            for k in range(max(map(len, histories), default=0))
        ]
    )
    solver, reason = choice.solver.name, choice.reason
    for successor in dict.fromkeys(successors):
        if successor != choice.solver.name:
            solver, reason = successor, f"{reason}; {solver} proved slow, so {successor} took over"
    return Report(
        solver=solver,
        reason=reason,
        converged=converged,
        objective=float(objective + stopping.problem.targets.min_loss),
        gap=float(gap) if stopping.has_gap else None,
        stopping_test=stopping.name,
        epochs=epochs,
        seconds=time.perf_counter() - started,
        history=history,
        counts=counts,
        passes=counts["passes"],
    )
