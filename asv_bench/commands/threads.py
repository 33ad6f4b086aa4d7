"""Time a fit on two threads against one.

The problem is that of `race`, at the default tolerance.
"""

from functools import partial

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.entrants import FORMS, our_forms
from asv_bench.data import datasets
from asv_bench.measuring.tables import duration, print_table, ratio
from asv_bench.measuring.timing import best_in_turns, seconds_of

TURNS = 6


def main() -> None:
    parser = command_line.new_parser(__doc__, datasets.LARGE)
    command_line.add_penalty(parser, ["l2"])
    parser.add_argument("--threads", type=int, default=2, help="the number to set against one")
    arguments = command_line.start(parser)
    rows = []
    for case in command_line.chosen_cases(arguments):
        for form in our_forms(case):
            fit = partial(nimsparse.fit, FORMS[form](case.X), case.y, **case.options)
            timers = (partial(seconds_of, partial(fit, n_threads=count)) for count in (1, arguments.threads))
            one, many = best_in_turns(TURNS, *timers)
            rows.append([case.title, form, duration(one), duration(many), ratio(one / many)])
    print_table("Threads", ("case", "input", "1 thread", f"{arguments.threads} threads", "ratio"), rows)


if __name__ == "__main__":
    main()
