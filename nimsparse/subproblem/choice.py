"""Which inner solver suits which penalty."""

from nimsparse.errors import option
from nimsparse.objective.penalties.ball import Ball
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.penalties.groups import GroupPenalty
from nimsparse.objective.penalties.smooth_ball import SmoothBall
from nimsparse.subproblem.active_set import ActiveSet
from nimsparse.subproblem.base import InnerSolver
from nimsparse.subproblem.cg import CG
from nimsparse.subproblem.cholesky import Cholesky
from nimsparse.subproblem.fgm import FGM
from nimsparse.subproblem.proximal_newton import ProximalNewton

_SOLVERS: dict[str, type[InnerSolver]] = {"cholesky": Cholesky, "cg": CG, "fgm": FGM, "active-set": ActiveSet}
INNER_NAMES = ("auto", *_SOLVERS)


def inner_refusal(name: str, penalty: Penalty) -> str | None:
    if name == "auto":
        return None
    advice = f"use {option('inner', 'fgm')} or {option('inner', 'auto')}"
    if name in ("cholesky", "cg") and not penalty.smooth:
        return f"the inner solver {name!r} takes only l2, without bounds or a ball; {advice}"
    if name == "active-set" and not penalty.separable:
        return f"the inner solver {name!r} takes no ball, except of the inf norm; {advice}"
    return None


def inner_solver(penalty: Penalty, name: str = "auto") -> InnerSolver:
    """The rarer ones are imported late, to keep the start of other fits short."""
    if isinstance(penalty, GroupPenalty):
        from nimsparse.subproblem.group_newton import GroupNewton

        return GroupNewton(penalty)
    if isinstance(penalty, SmoothBall) and name == "auto":
        from nimsparse.subproblem.smooth_ball import SmoothBallSolver

        return SmoothBallSolver(penalty)
    if not penalty.compiled:
        return ProximalNewton(penalty)
    if name == "auto" and isinstance(penalty, Ball):
        from nimsparse.subproblem.ball import BallSolver

        return BallSolver(penalty)
    if name == "auto":
        name = "cholesky" if penalty.smooth else "active-set"
    return _SOLVERS[name](penalty)
