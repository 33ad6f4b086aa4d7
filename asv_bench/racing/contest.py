"""Race one task: every entrant in a process of its own, since several peers bring their own OpenMP runtime."""

import json
import math
import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from asv_bench.measuring.tables import duration
from asv_bench.racing.entrant import OUR_DEFAULTS, OURS
from asv_bench.racing.task import Task

# For one fit. A peer that needs more counts as needing just this.
PATIENCE, OUR_PATIENCE, START_UP_SECONDS, JUDGING_SECONDS = 40.0, 200.0, 120.0, 2.0
# Twice the default tolerance, to which our optimum is proven.
PROVEN = 2e-8
# The folder that holds `asv_bench`. Entrants append it to their path, so that it hides no installed nimsparse.
ROOT = str(Path(__file__).resolve().parents[2])
START = f"import sys; sys.path.append({ROOT!r}); from asv_bench.racing.entrant import main; main()"


def peers_python() -> Path:
    """The interpreter that `install_peers.sh` makes."""
    return Path(os.environ.get("PEERS_PYTHON") or Path.home() / ".cache/nimsparse-peers/bin/python")


@dataclass(frozen=True)
class Timing:
    seconds: float
    """Infinite if the entrant failed, or never was accurate enough."""
    objectives: list[float] | None = None
    """None if it did not finish."""
    solver: str = ""

    def __str__(self) -> str:
        return (
            "never" if self.seconds == math.inf else ">" * (self.objectives is None) + duration(self.seconds)
        )


def _timing(python: str | Path, name: str, file: Path, patience: float) -> Timing:
    # A peer's notice of a renamed argument would be printed at every fit.
    command = [python, "-P", "-W", "ignore::FutureWarning", "-c", START, name, file]
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0, start_new_session=True) as child:
        assert child.stdout is not None
        wait = START_UP_SECONDS
        while select.select([child.stdout], [], [], wait)[0]:
            line, wait = child.stdout.readline(), patience + JUDGING_SECONDS
            if not line or line.startswith(b'{"'):
                return Timing(**json.loads(line)) if line else Timing(math.inf)
        os.killpg(child.pid, signal.SIGKILL)
        return Timing(patience)


@dataclass(frozen=True)
class Outcome:
    ours: Timing
    defaults: Timing
    peers: dict[str, Timing]

    @property
    def ratio(self) -> float | None:
        fastest = min((timing.seconds for timing in self.peers.values()), default=math.inf)
        return min(fastest, PATIENCE) / self.ours.seconds if fastest < math.inf else None


def race(task: Task, peers: list[str]) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        file, timings = Path(folder, "task"), dict[str, Timing]()
        file.write_bytes(pickle.dumps((task, None)))
        defaults = _timing(sys.executable, OUR_DEFAULTS, file, OUR_PATIENCE)
        if defaults.objectives is None:
            raise RuntimeError("nimsparse did not prove the optimum at its defaults")
        file.write_bytes(pickle.dumps((task, defaults.objectives)))
        ours = _timing(sys.executable, OURS, file, OUR_PATIENCE)
        for name in peers:
            patience = min([PATIENCE, *(timing.seconds for timing in timings.values())])
            timings[name] = timing = _timing(peers_python(), name, file, patience)
            if (np.array(timing.objectives or math.inf) < np.array(defaults.objectives) * (1 - PROVEN)).any():
                raise RuntimeError(f"{name} ended below our proven optimum")
    return Outcome(ours, defaults, timings)
