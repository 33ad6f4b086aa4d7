from nimsparse.objective.losses._loss import LossKernel

class SmoothedHinge(LossKernel):
    width: float
    def __init__(self, width: float) -> None: ...
