from nimsparse._utils.arrays import Floats

def evaluate(y: Floats, margins: Floats) -> tuple[Floats, Floats, Floats, Floats]: ...
def weighted_curve(probabilities: Floats, moves: Floats, row_weights: Floats) -> Floats: ...
def renew(
    y: Floats,
    margins: Floats,
    probabilities: Floats,
    slopes: Floats,
    state: Floats,
    floor: float,
    rtol: float,
    negligible: float,
) -> tuple[Floats, Floats]: ...
