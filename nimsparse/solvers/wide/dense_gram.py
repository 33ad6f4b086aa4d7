"""Rows of the Hessian on a working set of dense columns, which are the rows of `stored`."""

from itertools import pairwise

import numpy as np

from nimsparse._utils.arrays import Floats, Integers
from nimsparse.native._calls import map_in_threads
from nimsparse.native._pool import threads_for

# Members are copied together and multiplied in bands of up to this many: wide enough for BLAS's full speed.
BAND = 128
# Copying a column costs about as much as its products with this many others.
COPY_PRODUCTS = 24
# BLAS makes this many products in the time that `threads_for` counts as one operation, with Python's share.
PRODUCTS_PER_OPERATION = 100
# Up to this many, dividing the work takes longer than it saves.
FEW_PRODUCTS = 2e6


def _bands(count: int, most: int, products: float) -> list[slice]:
    """Of nearly one length, and as many for each thread."""
    n_threads = threads_for(products / PRODUCTS_PER_OPERATION)
    n_bands = min(n_threads * -(-count // (n_threads * most)), count)
    return [slice(*edges) for edges in pairwise(count * k // n_bands for k in range(n_bands + 1))]


def scalar_rows(stored: Floats, places: Integers, first: int, curvatures: Floats) -> Floats:
    """The products, weighted by `curvatures`, of the columns `places[first:]` with all of `places`."""
    new, size = stored[places[first:]], len(places)
    new *= curvatures
    products = new.size * size
    if products <= FEW_PRODUCTS:
        return new @ stored[places].T
    if len(new) * len(stored) <= (len(new) + COPY_PRODUCTS) * size and len(new) <= first:
        bands = _bands(len(stored), len(stored), products)
        parts = map_in_threads(lambda band: stored[band] @ new.T, bands, products / PRODUCTS_PER_OPERATION)
        return np.concatenate(parts)[places].T
    rows = np.empty((len(new), size))

    def multiply(band: slice) -> None:
        """Among the new columns only one triangle is summed."""
        rows[max(band.start - first, 0) :, band] = new[max(band.start - first, 0) :] @ stored[places[band]].T

    bands = _bands(size, BAND, products)
    map_in_threads(multiply, bands, products / PRODUCTS_PER_OPERATION)
    for band in bands:
        if (top := band.start - first) > 0:
            rows[:top, band] = rows[top : band.stop - first, first : band.start].T
    return rows
