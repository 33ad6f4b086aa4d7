"""Check a fit on Dask workers against a local one, and count its traffic.

The fit is repeated with one worker killed. The exit code is 1 if a fit is not proven, misses the optimum,
or is changed by the loss of the worker.
"""

import os
import signal
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

import nimsparse
from asv_bench import command_line
from asv_bench.data import datasets
from asv_bench.measuring.tables import duration, log, print_table
from nimsparse import Model, distributed
from nimsparse.native.machine import format_bytes

SETS = ("a9a", "20news", "tall")
RESTART_SECONDS = 300


class WorkerKiller:
    """A `progress` callback that kills, once, a worker process of our own cluster that holds rows."""

    def __init__(self, client: Any) -> None:
        self.client, self.pids = client, client.run(os.getpid)
        self.victim: str | None = None

    def __call__(self, epoch: float, gap: float | None) -> None:
        if self.victim is None and epoch >= 1:
            held = self.client.has_what()
            self.victim = next(w for w in held if any("partition" in str(key) for key in held[w]))
            os.kill(self.pids[self.victim], signal.SIGKILL)


@dataclass(frozen=True)
class Trial:
    name: str
    local: Model
    cluster: Model
    recovered: Model
    killed: bool

    @property
    def same_bits(self) -> bool:
        first, second = self.cluster, self.recovered
        return np.array_equal(first.weights, second.weights) and first.intercept == second.intercept

    @property
    def passed(self) -> bool:
        local, cluster = self.local.report, self.cluster.report
        proven = local.converged and cluster.converged and self.recovered.report.converged
        # Each objective lies between the optimum and the optimum plus its own gap.
        agree = -local.gap <= cluster.objective - local.objective <= cluster.gap
        return proven and agree and self.killed and self.same_bits

    def optimum_row(self) -> list[object]:
        local, cluster, recovered = (model.report for model in (self.local, self.cluster, self.recovered))
        return [
            datasets.label(self.name),
            f"{local.objective:.12f}",
            f"{cluster.objective:.12f}",
            f"{cluster.gap:.1e}",
            "not killed" if not self.killed else "same bits" if self.same_bits else "differs",
            *(duration(report.seconds) for report in (cluster, recovered)),
            "pass" if self.passed else "FAIL",
        ]

    def traffic_row(self) -> list[object]:
        report = self.cluster.report
        counts, epochs = report.counts, report.epochs + 1
        answers = counts["rounds"] * counts["partitions"]
        return [
            datasets.label(self.name),
            f"{self.cluster.weights.size + 1:,}",
            report.solver,
            f"{epochs:g}",
            counts["rounds"],
            f"{counts['rounds'] / epochs:.1f}",
            *(format_bytes(counts[way] / epochs) for way in ("bytes to workers", "bytes from workers")),
            format_bytes((counts["bytes to workers"] + counts["bytes from workers"]) / answers),
            duration(report.history[-1].seconds / counts["rounds"]),
        ]


def run_trial(client: Any, name: str, n_workers: int) -> Trial:
    log(f"{name} ...")
    path = datasets.path(name)
    local = nimsparse.fit(*datasets.load(name))
    client.wait_for_workers(n_workers, timeout=RESTART_SECONDS)
    cluster = distributed.fit(client, path)
    killer = WorkerKiller(client)
    recovered = distributed.fit(client, path, progress=killer)
    killed = killer.victim is not None and killer.victim not in client.nthreads()
    return Trial(name, local, cluster, recovered, killed)


def main() -> int:
    # Each set waits for a new worker process, which would be nearly all the time of a scaled-down run.
    parser = command_line.new_parser(__doc__, SETS if datasets.scale() >= 1 else SETS[:1])
    parser.add_argument("--workers", type=int, default=2)
    arguments = command_line.start(parser)
    with distributed.connect(workers=arguments.workers) as client:
        trials = [run_trial(client, name, arguments.workers) for name in arguments.sets]
    print_table(
        f"{arguments.workers} workers against one machine",
        [
            "data",
            "local objective",
            "cluster objective",
            "gap",
            "one killed",
            "time",
            "with the kill",
            "verdict",
        ],
        [trial.optimum_row() for trial in trials],
        "Default options. Times include reading the text. The worker is killed after the first epoch.",
    )
    header = ["data", "weights", "solver", "epochs", "rounds", "rounds an epoch", "sent an epoch"]
    print_table(
        "Traffic",
        [*header, "received an epoch", "a partition and round", "time a round"],
        [trial.traffic_row() for trial in trials],
        "Bytes are the pickled tasks and answers of all partitions, without loading or Dask's own messages. "
        "Epochs include the pass that proves the answer.",
    )
    return int(not all(trial.passed for trial in trials))


if __name__ == "__main__":
    sys.exit(main())
