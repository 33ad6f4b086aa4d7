"""Options that address features by name."""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from nimsparse._utils.arrays import Floats
from nimsparse.data.features import Features
from nimsparse.errors import OptionError, option
from nimsparse.fitting.options import FitOptions


def _spread(given: Mapping[Any, Any], name: str, default: float, features: Features) -> Floats:
    """A column's name stands for all its levels, and a level's own name overrides that."""
    if (encoding := features.encoding) is None:
        raise OptionError(
            f"{option(name)} can be given by name only for a table; give one number for each feature"
        )
    spans = {feature: slice(place, place + 1) for place, feature in enumerate(encoding.feature_names)}
    starts = encoding.starts
    columns = {
        column: slice(*starts[k : k + 2]) for k, column in enumerate(encoding.names) if column not in spans
    }
    values = np.full(features.width, default)
    for key in sorted(given, key=lambda key: str(key) not in columns):
        if (span := columns.get(str(key)) or spans.get(str(key))) is None:
            near = get_close_matches(str(key), [*columns, *spans], 1)
            hint = f"; did you mean {near[0]!r}?" if near else ""
            raise OptionError(f"{option(name)} names {key!r}, which is no feature or column of the fit{hint}")
        try:
            values[span] = default if given[key] is None else float(given[key])
        except (TypeError, ValueError):
            raise OptionError(f"{option(name)} must give a number for {key!r}; got {given[key]!r}") from None
    return values


def by_position(options: FitOptions, features: Features) -> FitOptions:
    """The options with one number for each feature in place of each mapping."""
    factors, bounds = options.penalty_factor, options.bounds
    if isinstance(factors, Mapping):
        factors = _spread(factors, "penalty_factor", 1.0, features)
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise OptionError(
                    f"{option('bounds')} must give a pair (lower, upper) for {key!r}; got {pair!r}"
                )
        bounds = [{key: pair[side] for key, pair in bounds.items()} for side in (0, 1)]
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = [
            _spread(side, "bounds", default, features) if isinstance(side, Mapping) else side
            for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
        ]
    return replace(options, penalty_factor=factors, bounds=bounds)
