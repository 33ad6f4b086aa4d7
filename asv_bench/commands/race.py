"""Race LIBLINEAR, scikit-learn and glum to a relative error of 1e-8.

Logistic loss, penalty weight 1/n, no intercept, and each solver at its loosest sufficient tolerance.
With --defaults all fit an unpenalised intercept, and nimsparse keeps its default tolerance.
"""

from inspect import signature
from math import log10
from statistics import geometric_mean

import nimsparse
from asv_bench import command_line
from asv_bench.comparison import calibration, contest
from asv_bench.comparison.attempts import LOOSEST_DIGITS
from asv_bench.measuring.tables import print_table, ratio

SETS = ("a9a", "w8a", "ijcnn1", "tall", "fashion", "20news")
DEFAULT_DIGITS = round(-log10(signature(nimsparse.fit).parameters["tol"].default))


def summary(ratios: dict[str, float]) -> str:
    if not ratios:
        return ""
    worst = min(ratios, key=ratios.__getitem__)
    return (
        f"Narrow cases ({len(ratios)}): geometric mean {ratio(geometric_mean(ratios.values()))}, "
        f"worst {ratio(ratios[worst])} ({worst})."
    )


def main() -> None:
    parser = command_line.new_parser(__doc__, SETS)
    command_line.add_penalty(parser)
    command_line.add_calibration(parser)
    parser.add_argument("--defaults", action="store_true", help="fit an intercept, at our default tolerance")
    parser.add_argument("--ours-only", action="store_true", help="time no peer")
    parser.add_argument(
        "--no-screen",
        dest="screen",
        action="store_false",
        help="calibrate every peer on all rows of a large set",
    )
    arguments = command_line.start(parser)
    rows, narrow = [], {}
    digits = DEFAULT_DIGITS if arguments.defaults else LOOSEST_DIGITS
    for case in command_line.chosen_cases(arguments, intercept=arguments.defaults):
        if arguments.calibrate_only:
            calibration.calibrate(case, arguments.screen)
            continue
        peer = None if arguments.ours_only else contest.fastest_peer(case, arguments.screen)
        ours = contest.fastest_of_ours(case, digits)
        rows.append(contest.table_row(case, peer, ours))
        if case.narrow and (gain := contest.speed_up(peer, ours)) is not None:
            narrow[case.title] = gain
    if rows:
        print_table(
            "The race with the defaults" if arguments.defaults else "The race",
            contest.HEADER,
            rows,
            summary(narrow),
        )


if __name__ == "__main__":
    main()
