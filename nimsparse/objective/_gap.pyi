from nimsparse._utils.arrays import Floats, Integers
from nimsparse.objective.penalties._penalty import PenaltyKernel

def settle(
    penalty: PenaltyKernel,
    Xt_dual: Floats,
    abs_sums: Floats,
    summed: Integers,
    balanced: Floats,
    free: Integers,
    rounding: float,
) -> tuple[float, bool]: ...
