from nimsparse._utils.arrays import AnyArray, Floats, Integers
from nimsparse.data.blocks import Block
from nimsparse.objective._pairs import PairGrams
from nimsparse.objective.losses._loss import LossKernel
from nimsparse.solvers.nim._centres import Centres

def visit(
    block: Block,
    ranges: Integers | None,
    w: Floats,
    total_weight: float,
    curved_by: AnyArray,
    numbers: AnyArray,
    centres: Centres,
    last_margins: Floats | None,
    pairs: PairGrams | None,
    hessian: Floats,
    floor: float,
    rtol: float,
    negligible: float,
    poisson: LossKernel | None,
) -> tuple[Floats, Floats, Floats, Floats]: ...
