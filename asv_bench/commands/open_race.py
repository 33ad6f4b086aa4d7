"""Race the strongest peers on 27 cases in six families, to a relative error of 1e-6.

The word `losses` chooses ten more: gamma, Tweedie, hinge and quantile losses, the group lasso and LassoCV.
Each entrant gets its loosest sufficient tolerance. The peers run in the environment that
asv_bench/racing/install_peers.sh makes, or under the interpreter that PEERS_PYTHON names.
"""

from collections import defaultdict
from statistics import geometric_mean

from asv_bench import command_line
from asv_bench.measuring.tables import DASH, log, print_table, ratio
from asv_bench.racing import contest
from asv_bench.racing.cases import chosen_cases

HEADER = ("case", "shape", "solver", "ours", "at the default `tol`", "fastest peer", "its time", "ratio")


def main() -> None:
    parser = command_line.new_parser(__doc__)
    parser.add_argument("words", nargs="*", help="run the cases whose name or family has one of these")
    parser.add_argument("--ours-only", action="store_true", help="time no peer")
    arguments = command_line.start(parser)
    chosen = chosen_cases(parser, arguments.words)
    if not (arguments.ours_only or contest.peers_python().exists()):
        parser.error(f"{contest.peers_python()} is missing; run asv_bench/racing/install_peers.sh")
    rows, ratios = [], defaultdict(list)
    for name, case in chosen:
        data = case.load()
        outcome = contest.race(case.task(data), [] if arguments.ours_only else case.peers.split())
        timings = ", ".join(f"{peer} {timing}" for peer, timing in outcome.peers.items())
        log(f"{name}: {ratio(outcome.ratio)}; ours {outcome.ours}; {timings}")
        fastest = min(outcome.peers.items(), key=lambda entry: entry[1].seconds, default=(DASH, DASH))
        title, shape = name + " (generated stand-in)" * data.stand_in, " x ".join(map(str, data.X.shape))
        ours = outcome.defaults.solver, outcome.ours, outcome.defaults
        rows.append([title, shape, *ours, *fastest, ratio(outcome.ratio)])
        if outcome.ratio:
            ratios[case.family].append(outcome.ratio)
    print_table("The open race", HEADER, rows)
    if ratios:
        families = {**ratios, "all": [value for values in ratios.values() for value in values]}
        means = [
            [name, ratio(geometric_mean(values)), ratio(min(values))] for name, values in families.items()
        ]
        print_table("By family", ("family", "geometric mean", "worst"), means)


if __name__ == "__main__":
    main()
