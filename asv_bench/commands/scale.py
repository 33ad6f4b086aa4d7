"""Measure streamed fits against those in memory.

This prints tables of time and memory. It takes about three minutes and 4 GB of disk, and exits with 1 if
a fit exceeds its memory limit or misses the optimum.
"""

import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from asv_bench import command_line
from asv_bench.data import datasets
from asv_bench.data.files import sorted_by_label, wide_file
from asv_bench.measuring.isolated_fits import (
    Run,
    evict,
    from_file,
    in_memory,
    in_new_process,
    min_limit,
    prediction_peak,
)
from asv_bench.measuring.tables import duration, log, print_table, ratio
from nimsparse.native.machine import format_bytes
from nimsparse.streaming.limit import resident_bytes

MB = 1_000_000
NARROW_LIMIT, WIDE_LIMIT = 140 * MB, 160 * MB
# Two fits that are each within the default tolerance of the optimum.
SAME_OPTIMUM = 1e-8
GROWTH = 10
BILLION = 10**9
DISK_BYTES_PER_SECOND = (500 * MB, 3000 * MB)


@dataclass(frozen=True)
class Measurement:
    name: str
    limit: int
    loaded: Run
    cold: Run
    warm: Run
    evicted: Run | None

    @property
    def peak(self) -> int:
        return max(run.peak for run in (self.cold, self.warm, self.evicted) if run)

    @property
    def difference(self) -> float:
        return max(
            abs(run.report.objective / self.loaded.report.objective - 1) for run in (self.cold, self.warm)
        )


def limit_of(size: int) -> int:
    """A scaled-down run shares this process, so its limit comes on top."""
    return size + (resident_bytes() if datasets.scale() != 1 else 0)


def measure(name: str, paths: list[Path], limit: int, repeats: int, loaded: Run | None = None) -> Measurement:
    log(f"{name} ...")
    evicted, is_main_case = None, loaded is None
    loaded = loaded or in_new_process(in_memory, paths[0], repeats)
    with tempfile.TemporaryDirectory(dir=datasets.cache_folder()) as cache:
        options = {"memory_limit": limit_of(limit), "cache": cache, "l2": 1 / loaded.n_rows}
        cold = in_new_process(from_file, paths, **options)
        warm = min(
            (in_new_process(from_file, paths, **options) for _ in range(repeats)), key=lambda run: run.seconds
        )
        if is_main_case:
            evict(cache)
            evicted = in_new_process(from_file, paths, progress=partial(evict, cache), **options)
    return Measurement(name, limit, loaded, cold, warm, evicted)


def print_fits(cases: list[Measurement]) -> None:
    columns = {
        "Rows x features": lambda case: f"{case.loaded.n_rows:,} x {case.loaded.n_features:,}",
        "Size as CSR": lambda case: format_bytes(case.loaded.csr_bytes),
        "Limit": lambda case: format_bytes(case.limit),
        "Peak memory, streamed": lambda case: format_bytes(case.peak),
        "Peak memory, in memory": lambda case: format_bytes(case.loaded.peak),
        "Solver and epochs, streamed": lambda case: f"{case.warm.report.solver}, {case.warm.report.epochs:g}",
        "Solver and epochs, in memory": lambda case: (
            f"{case.loaded.report.solver}, {case.loaded.report.epochs:g}"
        ),
        "Relative difference of the objectives": lambda case: f"{case.difference:.0e}",
        "Parse, store and fit": lambda case: duration(case.cold.seconds),
        "Fit from a warm cache": lambda case: duration(case.warm.seconds),
        "The same, read from the disk again each epoch": lambda case: duration(
            case.evicted and case.evicted.seconds
        ),
        "Fit in memory, reading not counted": lambda case: duration(case.loaded.seconds),
        "Warm over in memory": lambda case: ratio(case.warm.seconds / case.loaded.seconds),
    }
    rows = ([title, *map(cell, cases)] for title, cell in columns.items())
    print_table("Files of three times the limit", ["", *(case.name for case in cases)], rows)


def print_growth(small: Measurement, large: Measurement) -> None:
    def figures(case: Measurement) -> list[float]:
        return [case.cold.n_rows, case.cold.seconds, case.warm.seconds, case.peak]

    rows = [
        [f"{n_rows:,}", duration(cold), duration(warm), format_bytes(peak)]
        for n_rows, cold, warm, peak in map(figures, (small, large))
    ]
    rows.append([ratio(after / before) for before, after in zip(figures(small), figures(large), strict=True)])
    header = ["Rows", "Parse, store and fit", "Fit from a warm cache", "Peak memory"]
    note = f"The larger fit is given {small.name} {GROWTH} times over, with the same penalty and limit."
    print_table("Ten times the rows", header, rows, note)


def print_prediction(tall: Path, n_rows: int) -> None:
    log("predicting ...")
    rows = (
        [f"{times * n_rows:,}", format_bytes(in_new_process(prediction_peak, [tall] * times))]
        for times in (1, 4)
    )
    print_table("Prediction", ["Rows", "Peak memory"], rows)


def passes(run: Run) -> float:
    return run.report.counts.get("disk passes", 0)


def print_traffic(cases: list[Measurement]) -> None:
    def row(case: Measurement) -> list[str]:
        run, counts = case.warm, case.warm.report.counts
        size = counts.get("bytes a pass", 0)
        sizes = [size, size / run.n_rows, counts.get("bytes spilled", 0)]
        return [case.name, f"{run.report.epochs:g}", f"{passes(run):g}", *map(format_bytes, sizes)]

    header = ["Data", "Epochs", "Passes in all", "Read in a pass", "For each row", "State spilled in all"]
    print_table("Bytes and passes", header, map(row, cases))


def min_limits() -> list[tuple[str, int, Run]]:
    found = []
    trials: list[tuple[str, str, dict[str, Any]]] = [
        ("tall", "", {}),
        ("20news", "", {}),
        ("20news", ", with a checkpoint", {"checkpoint": "saved"}),
        ("dna.scale", ", 3 classes", {}),
    ]
    for name, remark, options in trials:
        log(f"the least limit for {name}{remark} ...")
        with tempfile.TemporaryDirectory(dir=datasets.cache_folder()) as folder:
            options = {key: Path(folder, value) for key, value in options.items()}
            least = in_new_process(min_limit, datasets.path(name), **options)
            run = in_new_process(from_file, datasets.path(name), memory_limit=least, **options)
        found.append((datasets.label(name) + remark, least, run))
    return found


def print_projection(large: Measurement) -> None:
    factor, run = BILLION / large.warm.n_rows, large.warm
    size = run.report.counts.get("bytes a pass", 0) * factor
    # State that is written is read again.
    moved = size * passes(run) + 2 * run.report.counts.get("bytes spilled", 0) * factor
    parsing, fitting = (large.cold.seconds - run.seconds) * factor, run.seconds * factor
    rows = [["any that keeps up", *(f"{seconds / 60:.0f} min" for seconds in (parsing, fitting))]]
    for speed in reversed(DISK_BYTES_PER_SECOND):
        times = max(parsing, size / speed), max(fitting, moved / speed)
        rows.append([f"{format_bytes(speed)}/s", *(f"{seconds / 60:.0f} min" for seconds in times)])
    note = (
        f"Not measured: the figures for {run.n_rows:,} rows times {factor:,.0f}, or the disk's time "
        f"if that is longer. The cache would take {format_bytes(size)}, and the fit would move "
        f"{format_bytes(moved)} in {passes(run):g} passes."
    )
    print_table(
        "Projection to a billion rows of tall", ["Disk", "Parse and store, once", "Each fit"], rows, note
    )


def main() -> int:
    command_line.start(command_line.new_parser(__doc__))
    tall, label = datasets.path("tall"), datasets.label("tall")
    narrow = measure(label, [tall], NARROW_LIMIT, repeats=3)
    grouped = measure(f"{label}, sorted by label", [sorted_by_label("tall")], NARROW_LIMIT, repeats=2)
    wide = measure("wide (generated)", [wide_file()], WIDE_LIMIT, repeats=1)
    print_fits([narrow, grouped, wide])
    large = measure(
        f"{label}, {GROWTH} times", [tall] * GROWTH, NARROW_LIMIT, repeats=1, loaded=narrow.loaded
    )
    print_growth(narrow, large)
    print_prediction(tall, narrow.loaded.n_rows)
    least = min_limits()
    rows = ([name, format_bytes(limit), format_bytes(run.peak)] for name, limit, run in least)
    print_table("The least limit", ["Data", "Stated by the refusal", "Peak memory at that limit"], rows)
    cases = [narrow, grouped, wide, large]
    print_traffic(cases)
    print_projection(large)
    failed = [case.name for case in cases if case.difference > SAME_OPTIMUM]
    if datasets.scale() == 1:
        failed += [case.name for case in cases if case.peak > case.limit]
        failed += [name for name, limit, run in least if run.peak > limit]
    for name in failed:
        log(f"FAILED: {name} exceeded its limit or missed the optimum")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
