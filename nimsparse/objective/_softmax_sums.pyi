from nimsparse._utils.arrays import Floats

def summed(
    y: Floats,
    row_weights: Floats,
    products: Floats,
    shift: Floats,
    moves: Floats | None = None,
    probabilities: Floats | None = None,
    slopes: Floats | None = None,
    couples: bool = False,
) -> tuple[float, float, Floats, Floats, Floats]: ...
