"""A whole table as the rows of a fit."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from nimsparse._utils.arrays import AnyArray, Integers
from nimsparse.data import labels
from nimsparse.data.blocks import Block
from nimsparse.data.encoding import Encoding, NumberColumn
from nimsparse.data.features import Features
from nimsparse.data.sources import MemoryRows
from nimsparse.data.tables.columnar import ColumnarBlock, Columns
from nimsparse.data.tables.encoder import Encoder, joined
from nimsparse.data.tables.inputs import Table, table_of
from nimsparse.data.tables.table_file import TableFile
from nimsparse.data.validation import checked_vector, require_one_per_row
from nimsparse.errors import DataError, option
from nimsparse.fitting.options import FitOptions
from nimsparse.fitting.prepared import Prepared
from nimsparse.fitting.tables.design import Design, encoding_of
from nimsparse.fitting.tables.roles import GROUPINGS, Roles, Rows, names_among
from nimsparse.fitting.tables.survey import survey_table

# Above this fraction of non-zero values, a dense array is the smaller.
DENSE_FRACTION = 2 / 3


def roles_in(table: Table, given: dict[str, Any], options: FitOptions) -> Roles:
    """Vectors become arrays. For a frame they are checked at once, so that messages count all its rows."""
    roles = Roles.of(next(table.parts(names_among(given))), given, options)
    vectors = roles.vectors
    for role, vector in vectors.items():
        is_labels = role in GROUPINGS or (role == "y" and roles.loss.classifies)
        vectors[role] = labels.as_labels(vector) if role == "y" and is_labels else np.asanyarray(vector)
        if not isinstance(table, TableFile):
            table.require_aligned(vector, role)
            if is_labels:
                require_one_per_row(vectors[role].shape, role, len(table.native))
            elif role == "sample_weight" or "sample_weight" not in roles.named:
                weights, nonnegative = vectors.get("sample_weight"), role in ("sample_weight", "exposure")
                weights = None if role == "sample_weight" else weights
                vectors[role] = checked_vector(
                    vector, role, len(table.native), nonnegative=nonnegative, weights=weights
                )
    return roles


def positions_of(store: list[Rows], n_read: int) -> Integers | None:
    """Of the rows that take part; None for all."""
    if sum(len(rows.chunk) for rows in store) == n_read:
        return None
    return np.concatenate([np.asarray(rows.positions) for rows in store])


def _finite_matrix(table: Table, roles: Roles) -> AnyArray | None:
    """The features of a frame of plain numbers. It may have thousands, so they are not looked at one by one."""
    if isinstance(table, TableFile) or roles.categorical or not roles.features:
        return None
    table.require(roles.features)
    matrix = table.plain_matrix(roles.features)
    with np.errstate(all="ignore"):
        return matrix if matrix is not None and np.isfinite(matrix.sum(dtype=np.float64)) else None


def table_rows(X: Any, given: dict[str, Any], options: FitOptions, penalised: bool) -> Prepared | None:
    """None if X is no table, or only numbers without names of their own, which are taken as an array."""
    if (table := table_of(X)) is None:
        return None
    given = given | {"exposure": options.exposure, "clusters": options.clusters}
    if not isinstance(table, TableFile):
        if isinstance(given["y"], numbers.Integral) and given["y"] in table.labels:
            given["y"] = str(given["y"])
        if (
            not (table.has_names or options.table_option(**given))
            and table.plain_matrix(table.names) is not None
        ):
            for role, vector in given.items():
                table.require_aligned(vector, role)
            return None
    roles, store = roles_in(table, given, options), list[Rows]()
    matrix = _finite_matrix(table, roles)
    surveyed = roles if matrix is None else replace(roles, features=[])
    survey = survey_table(table, surveyed, store, n_threads=options.n_threads)
    return assembled(
        roles, Design.of(survey, surveyed, options, penalised), store, survey.n_read, options, matrix
    )


def _encoded(encoding: Encoding, store: list[Rows]) -> Any:
    """As `Columns`, sparse rows or a dense array, whichever is the quickest to fit."""
    encoder, chunks = Encoder(encoding, new_rows=False), [rows.chunk for rows in store]
    most = DENSE_FRACTION * sum(map(len, chunks)) * encoding.n_features
    if (columns := encoder.columns(chunks)) is not None and columns.n_entries <= most:
        return columns
    X = encoder.matrix(chunks)
    return X.toarray() if X.nnz > most else X


def assembled(
    roles: Roles,
    design: Design,
    store: list[Rows],
    n_read: int,
    options: FitOptions,
    matrix: AnyArray | None = None,
) -> Prepared:
    kept, encoding = positions_of(store, n_read), design.encoding
    taken = slice(None) if kept is None else kept
    weights, offset = (
        joined([rows.numbers[role] for rows in store]) if role in store[0].numbers else None
        for role in ("sample_weight", "offset")
    )
    if matrix is None:
        X = _encoded(encoding, store)
    else:
        X = matrix[taken]
        means = (
            X.mean(axis=0, dtype=np.float64)
            if weights is None
            else np.einsum("i,ij", weights / weights.sum(), X)
        )
        encoding = encoding_of(list(map(NumberColumn, roles.features, means.tolist())), roles)
    require_features(encoding.n_features)
    coding: Any = design.classes
    if "y" in roles.vectors and roles.loss.classifies:
        y, coding = labels.encode(roles.vectors["y"], n_read)
        y = y[taken]
    else:
        y = joined([design.targets(rows) for rows in store])
    groups = {role: roles.vectors[role][taken] for role in GROUPINGS if role in roles.vectors}
    groups |= {
        role: joined([design.coded(rows, role) for rows in store])
        for role in GROUPINGS
        if role in roles.named
    }
    features = Features(encoding.n_features, None, options.index_base, encoding)
    options = replace(options, clusters=groups.get("clusters"))
    block = (ColumnarBlock if isinstance(X, Columns) else Block)(X, y, weights, offset)
    return Prepared(MemoryRows(block, features), coding, options, n_read, kept, groups.get("folds"))


def require_features(n_features: int) -> None:
    if not n_features:
        raise DataError(
            f"the table gives no features: its other columns are empty, constant or named in {option('drop')}"
        )
