"""The middle of the sandwich when rows come in groups that are independent only of each other."""

from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Floats
from nimsparse.data.validation import require_one_per_row, require_present
from nimsparse.errors import DataError, option
from nimsparse.objective.problem import Problem

# The gradients of this many clusters times weights are summed in one pass.
SUMS_A_PASS = 1 << 21


def cluster_codes(clusters: Any, n_rows: int) -> AnyArray:
    """Each row's cluster as a number from 0 to below the number of rows."""
    names = np.asanyarray(clusters)
    require_one_per_row(names.shape, "clusters", n_rows)
    names = names.reshape(n_rows)
    if names.dtype.kind in "iu" and names.min() >= 0 and names.max() < n_rows:
        return names
    if names.dtype.kind not in "iubSU":
        require_present(names, "clusters")
    try:
        return np.unique(names, return_inverse=True)[1]
    except TypeError:
        raise DataError(f"{option('clusters')} has labels of several types that cannot be ordered") from None


def clustered_products(problem: Problem, w: Floats, basis: Floats, codes: AnyArray) -> tuple[Floats, int]:
    """The sum over clusters of g g' for each one's gradient g in the coordinates of `basis`, and their number."""
    middle, n_clusters, step = np.zeros((basis.shape[1],) * 2), 0, 1 + SUMS_A_PASS // problem.size
    for first in range(0, stop := int(codes.max()) + 1, step):
        gradients, weights = problem.sum_at(
            w, "group_gradients", codes, range(first, min(first + step, stop))
        )
        gradients = gradients @ basis
        middle += gradients.T @ gradients
        n_clusters += int(np.count_nonzero(weights))
    if n_clusters < 2:
        raise DataError(f"{option('clusters')} must put the rows in at least two groups")
    return middle * problem.total_weight, n_clusters
