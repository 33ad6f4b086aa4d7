from nimsparse._utils.arrays import Floats, Integers

def settle(
    Xt_dual: Floats,
    summed: Integers,
    abs_sums: Floats,
    balanced: Floats,
    free: Integers,
    lower: Floats,
    upper: Floats,
    rounding: float,
) -> tuple[float, bool]: ...
def settle_intercepts(
    Xt_dual: Floats, intercepts: Integers, abs_sums: Floats, rounding: float
) -> tuple[float, bool]: ...
