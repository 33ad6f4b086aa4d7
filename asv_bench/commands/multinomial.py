"""Race multinomial logistic regression against scikit-learn.

C = 1 with an intercept, and each solver at the loosest tolerance that gives a relative error of 1e-8.
"""

import numpy as np

from asv_bench import command_line
from asv_bench.comparison import calibration, contest
from asv_bench.comparison.cases import Case
from asv_bench.measuring.tables import DASH, print_table

SETS = ("letter.scale", "dna.scale", "covtype_15k")
NOTE = "The last column compares the two timed models, over all training rows and classes."


def row(case: Case) -> list[str]:
    peer, ours = contest.fastest_peer(case), contest.fastest_of_ours(case)
    difference = DASH
    if peer and peer.weights and ours.weights:
        difference = (
            f"{np.abs(case.probabilities(peer.weights) - case.probabilities(ours.weights)).max():.1e}"
        )
    return [*contest.table_row(case, peer, ours), difference]


def main() -> None:
    parser = command_line.new_parser(__doc__, SETS)
    command_line.add_calibration(parser)
    arguments = command_line.start(parser)
    cases = (Case(name, "l2", intercept=True, multinomial=True) for name in arguments.sets)
    if arguments.calibrate_only:
        for case in cases:
            calibration.calibrate(case)
    else:
        header = (*contest.HEADER, "largest difference in probability")
        print_table("Multinomial", header, [row(case) for case in cases], NOTE)


if __name__ == "__main__":
    main()
