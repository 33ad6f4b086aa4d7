"""From `groups=` to a group for each of a solver's weights."""

from typing import Any

import numpy as np

from nimsparse._utils.arrays import Integers
from nimsparse.data.features import Features
from nimsparse.errors import OptionError, option
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.penalties.groups import GroupPenalty


def feature_groups(given: Any, features: Features) -> tuple[Integers, Integers]:
    """The group of each column in use, and each group's number of features, the unused ones included."""
    if isinstance(given, str) and given == "classes":
        return np.arange(features.n_columns), np.ones(features.n_columns, np.int64)
    if isinstance(given, str):
        if features.encoding is None:
            raise OptionError(f"{option('groups', 'columns')} needs a table; give a label for each feature")
        widths = np.diff(features.encoding.starts)
        given = np.repeat(np.arange(len(widths)), widths)
    if np.shape(given) != (features.width,):
        raise OptionError(
            f"{option('groups')} must have a label for each of {features.width:,} features, not {np.shape(given)}"
        )
    if (unlabelled := np.flatnonzero(np.asarray(given) != np.asarray(given))).size:
        raise OptionError(
            f"{option('groups')} is NaN at position {unlabelled[0]}; give every feature a label"
        )
    try:
        _, groups, sizes = np.unique(given, return_inverse=True, return_counts=True)
    except TypeError:
        raise OptionError(f"{option('groups')} has labels of several types that cannot be ordered") from None
    return (groups if features.columns is None else groups[features.columns]), sizes


def grouped(
    penalty: Penalty, groups: Integers, sizes: Integers, n_outputs: int, across_classes: bool
) -> GroupPenalty:
    """Each class has its own copy of the groups, unless they go across classes. An intercept is a group by itself."""
    ids, counts = np.full((n_outputs, penalty.size // n_outputs), -1), np.ones(penalty.size)
    ids[:, : len(groups)] = groups + len(sizes) * np.arange(n_outputs)[:, None] * (not across_classes)
    counts.reshape(ids.shape)[:, : len(groups)] = sizes[groups] * (n_outputs if across_classes else 1)
    ids.flat[penalty.intercepts] = -1 - np.arange(len(penalty.intercepts))
    numbers = np.unique(ids.ravel(), return_inverse=True)[1]
    result = GroupPenalty(
        penalty.l1 * np.sqrt(counts), penalty.l2, penalty.lower, penalty.upper, penalty.is_intercept, numbers
    )
    if (result.group_l1[numbers] != result.l1).any():
        raise OptionError(f"the features of a group must have the same {option('penalty_factor')}")
    return result
