from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.objective.penalties._penalty import PenaltyKernel
from nimsparse.subproblem._active_set import ActiveSet

def moving_weights(penalty: PenaltyKernel, w: Floats, gradient: Floats) -> tuple[Integers, Floats, int]: ...
def minimise_over_members(
    method: ActiveSet,
    matrix: Floats,
    places: AnyArray,
    members: Floats,
    n_members: int,
    damping: float,
    min_damping: float,
    subset: Integers,
    penalty: PenaltyKernel,
    w: Floats,
    gradient: Floats,
    squares: Floats | None,
) -> Floats | None: ...
