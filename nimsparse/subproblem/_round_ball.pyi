from nimsparse._utils.arrays import Floats

def search(
    matrix: Floats,
    gradient: Floats,
    centre: Floats,
    radius: float,
    multiplier: float,
    max_steps: int,
    last_step: float,
) -> tuple[Floats, float, int]: ...
