"""Choose a solver from the shape of the problem, and hold any solver to what it can do."""

import math
from dataclasses import dataclass

from nimsparse.errors import MemoryLimitError, OptionError, option
from nimsparse.native.machine import format_bytes, has_memory, require_memory
from nimsparse.solvers.base import Solver
from nimsparse.solvers.costs import Shape
from nimsparse.solvers.fallback import Fallback
from nimsparse.solvers.interior.merging import rows_apart
from nimsparse.solvers.interior.solver import InteriorPoint, fit_cycles, works_among_rows
from nimsparse.solvers.nim.small import is_small
from nimsparse.solvers.nim.solver import DEFAULTS
from nimsparse.solvers.registry import by_name
from nimsparse.solvers.wide.block_sizes import block_size

# Up to this many weights NIM wins at every shape, so nothing needs pricing.
ALWAYS_DENSE = 200
# A Hessian that nobody asked for leaves this share of the free memory to other programs.
LEFT_FREE = 0.5
# No wide fit is expected to take more passes than this, so a dearer NIM is neither run nor kept ready.
MAX_FALLBACK_PASSES = 3000
# Weak penalties on raw counts can take many more, and only the interior-point method ends those.
MAX_RESCUE_PASSES = 1e5
# Beside twice the data. It allows about 2,500 rows.
MAX_RESCUE_BYTES = 400e6
# A fit that has taken this fraction of that method's price is rarely near its end.
RESCUE_AFTER = 0.4
# Under l1 and a loss without kinks a working set often ends later. On 425 random fits, 0.5 and 2 were slower.
RESCUE_L1_AFTER = 1.0
# With fewer rows than this for each column, a weak l1 changes faces so often that a working set beats NIM.
FEW_ROWS = 8
# On dense sets of up to 2,000 columns, a working set is up to 8 times as fast as NIM in two cases. One is over 500
# weights with under 3 rows for each, least squares aside. The other is an l1 above the noise, where NIM is dear.
# On dense rows, a NIM that is twice as dear gives way at half that l1.
MANY_WEIGHTS, FEWER_ROWS, DEAR_PASSES = 500, 3, 35
# With up to this many rows a weight a homotopy is 1.3 to 4 times as fast as NIM; beyond, 0.6 to 1.6 (tables, images).
TALL_PATH = 50
# What NIM takes on a9a, w8a and Fashion-MNIST.
NIM_PASSES, NIM_HESSIANS, NIM_SOLVES = 6, 2.5, 8
# Conjugate gradients take about this many passes times the root of 1 + stiffness, up to MAX_CG_PASSES.
CG_PASSES, MAX_CG_PASSES = 30, 300
# With blocks on every column it is these, for one output and for several, times the eighth root (images, tables).
BLOCKED_PASSES, BLOCKED_SOFTMAX_PASSES = 42, 50
# Dual ascent takes epochs in proportion to the stiffness, not its root, unless the rows are few.
DUAL_STIFFNESS = 4
# On rows with fewer entries than this, a softmax's equations for each make an epoch several times as dear as a pass.
DUAL_SOFTMAX_ENTRIES = 32
# About what the methods without a Hessian take for a kinked loss, on problems that suit them.
KINKED_PASSES = 1000
# Up to this stiffness, so many passes of dual ascent show the hinge's active rows: on a9a and ijcnn1, not raw covtype.
HINGE_STIFFNESS, SORTING_PASSES = 100, 24


@dataclass(slots=True)
class Choice:
    solver: Solver
    reason: str


def _fits(solver: Solver, shape: Shape, left_free: float = 0.0) -> bool:
    size = solver.memory(shape)
    if shape.memory_budget is not None:
        return size <= shape.memory_budget
    return has_memory(size, 1 - left_free)


def _wide_choice(shape: Shape) -> tuple[Solver, str]:
    """The best solver that needs no Hessian, and what speaks for it."""

    def able(name: str) -> Solver | None:
        solver = by_name(name)
        return solver if solver.refusal(shape) is None and _fits(solver, shape) else None

    if shape.penalty.has_l1 and (solver := able("working-set")):
        return solver, "l1 keeps most of them at zero"
    if shape.penalty.smooth and (solver := able("dual-cd")):
        if shape.n_rows < shape.n_columns:
            return solver, "there are fewer rows than columns"
        long_rows = shape.n_outputs == 1 or shape.n_entries >= DUAL_SOFTMAX_ENTRIES * shape.n_rows
        if shape.stiffness <= DUAL_STIFFNESS and long_rows:
            return solver, "l2 is strong beside each row"
    return by_name("newton-cg"), "products with it need only passes over the rows"


def _nim_passes(shape: Shape) -> float:
    """The price of a fit by NIM, in passes of a wide solver."""
    hessian = shape.hessian_cycles(sampled=True)
    if shape.loss.quadratic:
        return 2 + (hessian + 2 * shape.solve_cycles) / shape.pass_cycles
    solves = NIM_SOLVES / (1 if shape.penalty.smooth else 2)
    return NIM_PASSES + (NIM_HESSIANS * hessian + solves * shape.solve_cycles) / shape.pass_cycles


def _has_many_weights(shape: Shape) -> bool:
    return shape.size > max(MANY_WEIGHTS, shape.n_rows / FEWER_ROWS)


def _suits_working_set(shape: Shape, nim_passes: float) -> bool:
    """Whether most of NIM's Hessian would be spent on weights that stay at zero."""
    if not (shape.penalty.has_l1 and shape.penalty.separable and shape.in_memory and shape.n_outputs == 1):
        return False
    if not shape.loss.quadratic and _has_many_weights(shape):
        return True
    if shape.along_path or nim_passes < DEAR_PASSES:
        return False
    return shape.l1_over_noise >= (DEAR_PASSES / nim_passes if shape.packs_rows else 1)


def homotopy_beats_nim(shape: Shape) -> bool:
    """Along an l1 path. On tall rows NIM's moments, or its updates to the Hessian, are cheaper than new matrices."""
    if shape.loss.quadratic:
        return _has_many_weights(shape)
    return is_small(shape) or shape.n_rows <= TALL_PATH * shape.size


def _rescuer(shape: Shape) -> tuple[Solver, float] | None:
    """The interior-point method and its price in passes, if it is within reach."""
    solver = InteriorPoint()
    if solver.refusal(shape) or (passes := fit_cycles(shape) / shape.pass_cycles) > MAX_RESCUE_PASSES:
        return None
    modest = solver.memory(shape) <= MAX_RESCUE_BYTES + 24 * shape.n_entries
    return (solver, passes) if modest and _fits(solver, shape, LEFT_FREE) else None


def _rescued(shape: Shape, choice: Choice, rescuer: tuple[Solver, float] | None) -> Choice:
    """The same first solver, with the interior-point method behind it."""
    if rescuer is None:
        return choice
    after = RESCUE_L1_AFTER if shape.penalty.has_l1 and not shape.loss.ramp else RESCUE_AFTER
    return Choice(Fallback(first=choice.solver, second=rescuer[0], passes=after * rescuer[1]), choice.reason)


def _smooth_solver(shape: Shape) -> Solver:
    return automatic(shape).solver


def _kinked_choice(shape: Shape) -> Choice:
    # Late, to keep the start of other fits short.
    from nimsparse.solvers.multipliers import Multipliers
    from nimsparse.solvers.simplex.solver import Simplex

    if not shape.in_memory:
        raise OptionError(f"the {shape.loss.name} loss needs the rows in one machine's memory")
    exact, ascent = _rescuer(shape), by_name("dual-cd")
    if exact and Simplex().refusal(shape) is None:
        reason = f"the problem is a linear program in {shape.size:,} weights"
        return Choice(Fallback(first=Simplex(), second=exact[0], passes=math.inf), reason)
    suits_ascent = shape.loss.classifies and shape.stiffness <= HINGE_STIFFNESS and not ascent.refusal(shape)
    if exact and suits_ascent and rows_apart(shape):
        reason = "the loss has kinks, and a few sweeps show which rows are near them"
        return Choice(Fallback(first=ascent, second=exact[0], passes=SORTING_PASSES), reason)
    if exact and (exact[1] <= KINKED_PASSES or not shape.penalty.holds_every_column):
        return Choice(exact[0], "the loss has kinks, and exact steps are cheap enough")
    first: Solver = Multipliers(smooth_solver=_smooth_solver)
    reason = "the loss has kinks, and exact steps would be slow"
    if ascent.refusal(shape) is None and _fits(ascent, shape):
        passes = min(exact[1], KINKED_PASSES) if exact else KINKED_PASSES
        return Choice(Fallback(first=ascent, second=exact[0] if exact else first, passes=passes), reason)
    return Choice(Fallback(first=first, second=exact[0], passes=exact[1]) if exact else first, reason)


def automatic(shape: Shape) -> Choice:
    if not shape.loss.smooth:
        return _kinked_choice(shape)
    dense, weights = DEFAULTS, f"{shape.size:,} weights"
    narrow = Choice(dense, f"{weights} are few enough for a dense Hessian")
    if not shape.penalty.compiled or (shape.size <= ALWAYS_DENSE and _fits(dense, shape)):
        # Newton steps cannot see the kinks ahead of them.
        return _rescued(shape, narrow, _rescuer(shape) if shape.loss.ramp else None)
    (solver, merit), passes, rescuer = _wide_choice(shape), _nim_passes(shape), _rescuer(shape)
    # A wrong guess costs at most about a factor of 2, since an exact method takes over once its price is spent.
    expected = min(CG_PASSES * math.sqrt(1 + shape.stiffness), MAX_CG_PASSES)
    if rescuer and shape.penalty.smooth and rescuer[1] <= min(passes, expected) and works_among_rows(shape):
        reason = f"{shape.n_rows:,} rows are so few that exact steps among them are cheap"
        return Choice(Fallback(first=rescuer[0], second=solver, passes=math.inf), reason)
    if passes > MAX_FALLBACK_PASSES or not _fits(dense, shape, LEFT_FREE):
        reason = f"a dense Hessian of {weights} would take {format_bytes(8 * shape.size**2)}, and {merit}"
        return _rescued(shape, Choice(solver, reason), rescuer)
    patience = passes
    if not shape.along_path and block_size(shape, hard=False) * shape.n_outputs == shape.size:
        base = BLOCKED_PASSES if shape.n_outputs == 1 else BLOCKED_SOFTMAX_PASSES
        expected = min(base * (1 + shape.stiffness) ** (1 / 8), MAX_CG_PASSES)
        patience = max(passes, 2 * expected)
    elif (not shape.penalty.smooth or shape.packs_rows) and shape.n_rows >= shape.n_columns:
        # Faces to find, or full columns, which mostly correlate, make that several times as many on tall data.
        expected *= 3
    if passes <= expected and not _suits_working_set(shape, passes):
        return _rescued(shape, narrow, rescuer)
    reason = f"a dense Hessian of {weights} would be slow, and {merit}"
    # With few rows NIM's Hessian is nearly singular, and one of its solves under l1 can outlast the whole rescue.
    if rescuer and (
        rescuer[1] <= passes or (shape.penalty.has_l1 and shape.n_rows < FEW_ROWS * shape.n_columns)
    ):
        return _rescued(shape, Choice(solver, reason), rescuer)
    return _rescued(shape, Choice(Fallback(first=solver, second=dense, passes=patience), reason), rescuer)


def _advice(shape: Shape, refused: Solver) -> str:
    other = (solver := automatic(shape).solver).name
    if solver.refusal(shape):
        return ""
    return f"; use {option('solver', 'auto')}, which would run {other!r}" if other != refused.name else ""


def choose(shape: Shape, wanted: str | Solver) -> Choice:
    """The solver to run. One that cannot solve the problem is refused, and the message names one that can."""
    if wanted == "auto":
        choice = automatic(shape)
    else:
        choice = Choice(by_name(wanted) if isinstance(wanted, str) else wanted, "asked for")
    solver = choice.solver
    refusal = solver.refusal(shape)
    if solver.needs_curvature and not shape.loss.smooth:
        refusal = f"the {shape.loss.name} loss has no curvature"
    if refusal:
        raise OptionError(
            f"the solver {solver.name!r} cannot solve this problem: {refusal}{_advice(shape, solver)}"
        )
    purpose = f"the solver {solver.name!r} on {shape.n_rows:,} rows and {shape.size:,} weights"
    try:
        require_memory(solver.memory(shape), purpose, budget=shape.memory_budget)
    except MemoryLimitError as error:
        raise MemoryLimitError(f"{error.template}{_advice(shape, solver)}") from None
    return choice
