"""Fit French motor claims as a table: from a frame and from CSV against glum, and ten times the rows under a limit.

The model is a Poisson regression with exposure. Both sides must reach the same deviance.
"""

import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import nimsparse
from asv_bench import command_line
from asv_bench.comparison.entrants import installed
from asv_bench.data import datasets
from asv_bench.measuring import isolated_fits
from asv_bench.measuring.tables import duration, print_table, ratio
from asv_bench.measuring.timing import best_in_turns, seconds_of

DROPPED = ["IDpol", "ClaimAmount"]
OPTIONS: dict[str, Any] = {"loss": "poisson", "exposure": "Exposure", "drop": DROPPED, "l2": 0}
FLAGS = "--target ClaimNb --loss poisson --exposure Exposure --drop IDpol,ClaimAmount --l2 0 --std-errors -q"
TURNS, COPIES, LIMIT = 5, 10, "400MB"
SAME_DEVIANCE = 1e-6
SCRIPT = """
import pickle, sys, numpy, pandas
from glum import GeneralizedLinearRegressor
frame = pandas.read_csv(sys.argv[1], dtype=dict.fromkeys(["VehBrand", "VehGas", "Area", "Region"], "category"))
X = frame.drop(columns=["IDpol", "ClaimAmount", "ClaimNb", "Exposure"])
model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, robust=False)
model.fit(X, frame.ClaimNb, offset=numpy.log(frame.Exposure), store_covariance_matrix=True)
pickle.dump(model, open(sys.argv[2], "wb"))
"""


def claims() -> tuple[pd.DataFrame, str]:
    """With its text as categories, which glum needs."""
    if file := datasets.public("tables/freMTPL2.csv.gz"):
        frame, name = pd.read_csv(file), "freMTPL2"
    else:
        rng, n_rows, name = (
            np.random.default_rng(0),
            datasets.scaled(677_991, 2000),
            "freMTPL2 (generated stand-in)",
        )
        numbers = {key: rng.integers(1, 90, n_rows) for key in [*DROPPED, "VehAge", "DrivAge", "Density"]}
        levels = {"VehBrand": 11, "VehGas": 2, "Area": 6, "Region": 22}
        frame = pd.DataFrame(
            numbers | {key: rng.choice([f"L{k}" for k in range(n)], n_rows) for key, n in levels.items()}
        )
        frame["Exposure"] = rng.integers(1, 100, n_rows) / 100
        frame["ClaimNb"] = rng.poisson(frame.Exposure)
    return frame.astype({key: "category" for key in frame if frame[key].dtype.kind not in "if"}), name


def from_frame(frame: pd.DataFrame, penalised: bool, categorical: Sequence[str] = ()) -> list[float]:
    from glum import GeneralizedLinearRegressor, PoissonDistribution

    frame = frame.astype(dict.fromkeys(categorical, "category"))
    X, y, offset = (
        frame.drop(columns=[*DROPPED, "ClaimNb", "Exposure"]),
        frame.ClaimNb.to_numpy(float),
        np.log(frame.Exposure),
    )
    options = OPTIONS | {"l2": None} if penalised else OPTIONS
    peer = GeneralizedLinearRegressor(
        family="poisson", alpha=penalised / len(frame), l1_ratio=0, drop_first=not penalised
    )
    ours, theirs = partial(nimsparse.fit, frame, "ClaimNb", **options), partial(peer.fit, X, y, offset=offset)
    means = ours().predict(frame), theirs().predict(X, offset=offset)
    deviances = [PoissonDistribution().deviance(y, each) for each in means]
    if datasets.scale() == 1 and abs(deviances[0] / deviances[1] - 1) > SAME_DEVIANCE:
        raise RuntimeError(f"the deviances differ: {deviances}")
    return best_in_turns(
        datasets.scaled(2 * TURNS, 1), partial(seconds_of, ours), partial(seconds_of, theirs)
    )


def from_csv(file: Path) -> list[float]:
    model = str(file.with_name("model"))
    commands = [
        ["-m", "nimsparse_cli", "fit", str(file), *FLAGS.split(), "-o", model],
        ["-c", SCRIPT, str(file), model],
    ]
    runs = [partial(subprocess.run, [sys.executable, *words], check=True) for words in commands]
    return best_in_turns(datasets.scaled(TURNS, 1), *(partial(seconds_of, run) for run in runs))


def under_limit(file: Path, name: str) -> None:
    header, _, body = file.read_bytes().partition(b"\n")
    with open(large := file.with_name("large.csv"), "wb") as copies:
        copies.writelines([header + b"\n", *[body] * COPIES])
    fit = partial(
        isolated_fits.in_new_process, isolated_fits.from_file, target="ClaimNb", covariance=True, **OPTIONS
    )
    runs = [fit(file), fit(file, memory_limit=LIMIT), fit(large, memory_limit=LIMIT)]
    rows = [
        [
            f"{run.n_rows:,}",
            limit,
            duration(run.seconds),
            ratio(runs[-1].seconds / run.seconds),
            f"{run.peak / 1e6:.0f} MB",
        ]
        for run, limit in zip(runs, ("none", LIMIT, LIMIT), strict=True)
    ]
    print_table(
        f"{name}: `fit_file` with standard errors",
        ("rows", "limit", "time", "the last over it", "peak"),
        rows,
    )


def main() -> None:
    command_line.start(command_line.new_parser(__doc__))
    frame, name = claims()
    with TemporaryDirectory(dir=datasets.cache_folder()) as folder:
        frame.to_csv(file := Path(folder, "claims.csv"), index=False)
        if installed("glum"):
            times = {
                "from a frame, no penalty": from_frame(frame, False),
                "from a frame, l2 = 1/n": from_frame(frame, True),
                "the same with the two ages as levels": from_frame(frame, True, ["VehAge", "DrivAge"]),
                "the whole process, from CSV to a model with errors": from_csv(file),
            }
            rows = [[work, *map(duration, pair), ratio(pair[1] / pair[0])] for work, pair in times.items()]
            print_table(name, ("work", "nimsparse", "glum, with pandas", "ratio"), rows)
        under_limit(file, name)


if __name__ == "__main__":
    main()
