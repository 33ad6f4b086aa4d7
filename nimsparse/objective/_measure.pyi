from nimsparse._utils.arrays import Floats
from nimsparse.data.blocks import Block
from nimsparse.objective.losses._loss import LossKernel

def measure(block: Block, loss: LossKernel, w: Floats, total_weight: float) -> Floats: ...
