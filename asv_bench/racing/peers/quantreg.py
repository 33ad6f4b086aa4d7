"""R's quantreg, timed inside R."""

import subprocess

import numpy as np

from asv_bench.racing.task import Answer, Run, Task

# The first fit loads code, so the best of a few counts.
SCRIPT = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE); table <- as.matrix(read.table(file("stdin")))
x <- cbind(1, table[, -1]); y <- table[, 1]; seconds <- Inf
for (turn in 1:4) {
  start <- Sys.time()
  fit <- suppressWarnings(rq.fit(x, y, tau = as.numeric(given[1]), method = given[2], eps = as.numeric(given[3])))
  seconds <- min(seconds, as.numeric(difftime(Sys.time(), start, units = "secs")))
}
cat(format(c(seconds, fit$coefficients), digits = 17))
"""


def quantreg(task: Task, method: str) -> Run:
    """For dense rows, an intercept and no penalty. `method` is 'fn', or 'pfn', which first merges rows."""
    text = "\n".join(" ".join(map(repr, row)) for row in np.c_[task.y, task.X].tolist())

    def run(tol: float) -> Answer:
        command = ["Rscript", "-e", SCRIPT, str(task.parameter), method, str(tol)]
        printed = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
        seconds, intercept, *coef = map(float, printed.split())
        return Answer([coef], [intercept], seconds)

    return run
