"""glmnet, in an R process that ends with ours. It is timed inside R."""

import atexit
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from asv_bench.racing.peers.layouts import by_columns
from asv_bench.racing.task import Answer, Run, Task

FAMILIES = {"squared": "gaussian", "logistic": "binomial"}
# glmnet's own rule for its covariance updates.
COVARIANCE_BELOW = 500


def glmnet(task: Task, mode: str) -> Run:
    """For pure l1. `mode` is 'covariance', 'naive' or empty."""
    X, folder = by_columns(task.X), Path(tempfile.mkdtemp(prefix="glmnet"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (n_rows, width), stored = X.shape, "sparse" if sparse.issparse(X) else "dense"
    files = {"y": task.targets, "lambda": np.array(task.l1), "alpha": np.ones(1)}
    files |= {"x": X.data, "i": X.indices, "p": X.indptr} if sparse.issparse(X) else {"x": X.T}
    for name, values in files.items():
        values.tofile(folder / name)
    mode = mode or ("covariance" if width < COVARIANCE_BELOW else "naive")
    spec = n_rows, width, FAMILIES.get(task.loss, task.loss), stored, int(task.intercept), mode
    (folder / "spec").write_text("".join(f"{line}\n" for line in spec))
    command = ["Rscript", str(Path(__file__).with_name("glmnet_server.R"))]
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(*words: object) -> str:
        assert server.stdout is not None
        print(*words, file=server.stdin, flush=True)
        reply = server.stdout.readline()
        if not reply or reply.startswith("error"):
            raise RuntimeError(reply or "R ended")
        return reply

    def run(tol: float) -> Answer:
        seconds, intercepts = (
            float(ask("fit", folder, tol)),
            np.fromfile(folder / "a0").reshape(len(task.l1), -1),
        )
        parts = tuple(
            np.fromfile(folder / name, kind) for name, kind in (("bx", "f8"), ("bi", "i4"), ("bp", "i4"))
        )
        coefs = sparse.csr_matrix(parts, shape=(len(task.l1), intercepts.shape[1] * width)).toarray()
        return Answer(coefs.reshape(len(task.l1), -1, width), intercepts, seconds)

    ask("load", folder)
    return run
