"""What the first-order solvers share: lagged weights, the sweep over rows, step sizes and the guarded run."""
