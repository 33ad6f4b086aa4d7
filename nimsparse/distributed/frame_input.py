"""A Dask data frame as arrays on the workers, under one encoding that all its partitions agree on."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from nimsparse._utils.extras import import_extra
from nimsparse.data import labels
from nimsparse.data.encoding import Encoding
from nimsparse.data.sources import add
from nimsparse.data.tables.encoder import Encoder
from nimsparse.data.tables.frames import PandasFrame
from nimsparse.distributed import array_input
from nimsparse.distributed.cluster import Cluster
from nimsparse.distributed.message import Message
from nimsparse.fitting.options import FitOptions
from nimsparse.fitting.tables.design import Design
from nimsparse.fitting.tables.in_memory import require_features
from nimsparse.fitting.tables.roles import Roles, Rows
from nimsparse.fitting.tables.survey import TableSurvey


def is_named_frame(X: Any, given: dict[str, Any], options: FitOptions) -> bool:
    """A Dask data frame, unless it is only numbers without names, which go as an array."""
    if not (array_input.is_lazy(X) and hasattr(X, "columns")):
        return False
    frame = PandasFrame(X._meta)
    return bool(frame.has_names or options.table_option(**given)) or frame.plain_matrix(frame.names) is None


def _index(partition: Any) -> list[Any]:
    return [partition.index]


def _length(partition: Any) -> list[int]:
    return [len(partition)]


def _rows(
    roles: Roles, as_text: Collection[str], partition: Any, first_row: int, *vectors: Any
) -> tuple[Rows, Roles]:
    """The partition's rows that take part, and the roles with its own part of each vector."""
    own = {
        role: labels.as_labels(vector, first_row) if role == "y" else np.asanyarray(vector)
        for role, vector in zip(roles.vectors, vectors, strict=True)
    }
    roles, frame = replace(roles, vectors=own), PandasFrame(partition, first_row)
    frame.require(roles.names)
    return roles.select(next(frame.chunks(roles.names, as_text)), 0), roles


def _surveyed(roles: Roles, as_text: Collection[str], *inputs: Any) -> tuple[TableSurvey, list[int]]:
    rows, _ = _rows(roles, as_text, *inputs)
    survey = TableSurvey.of(rows, roles, as_text)
    survey.require_bounded(roles)
    return survey, [survey.n_rows]


def _encoded(agreement: Message, *inputs: Any) -> dict[str, Any]:
    roles, as_text, design = agreement.open()
    rows, roles = _rows(roles, as_text, *inputs)
    arrays = {"X": Encoder(design.encoding, new_rows=False).matrix([rows.chunk]), **rows.numbers}
    for role in {"y", "clusters"} - arrays.keys():
        if role in roles.named:
            codes = design.coded(rows, role)
            arrays[role] = design.classes[codes] if role == "y" else codes
        elif role in roles.vectors:
            arrays[role] = roles.vectors[role][rows.index]
    return arrays


def _entry(name: str, arrays: dict[str, Any]) -> Any:
    return arrays[name]


def _listed_entry(name: str, arrays: dict[str, Any]) -> list[Any]:
    return [arrays[name]]


def frame_arrays(
    cluster: Cluster, frame: Any, given: dict[str, Any], options: FitOptions
) -> tuple[dict[str, Any], Encoding, FitOptions]:
    """Dask arrays for 'X', 'y' and whichever of 'sample_weight' and 'offset' apply. Only tallies reach the client."""
    given = given | {"exposure": options.exposure, "clusters": options.clusters}
    roles = Roles.of(PandasFrame(frame._meta), given, options)
    partitions = cluster.client.compute(frame.to_delayed())
    bounds = list(accumulate(cluster.round(_length, [[each] for each in partitions], add), initial=0))
    if series := {
        role: vector
        for role, vector in roles.vectors.items()
        if hasattr(vector, "iloc") and not array_input.is_lazy(vector)
    }:
        first, *others = cluster.round(_index, [[each] for each in partitions], add)
        labelled = PandasFrame(first.append(others).to_frame())
        for role, vector in series.items():
            labelled.require_aligned(vector, role)
    vectors = array_input.persisted(cluster, roles.vectors)
    cut = [array_input.cut_vector(cluster, vector, role, bounds) for role, vector in vectors.items()]
    roles = replace(roles, vectors=dict.fromkeys(vectors))
    inputs, as_text = (
        list(zip(partitions, bounds, *cut, strict=False)),
        {*roles.categorical, *roles.labelling},
    )
    while True:
        survey, lengths = cluster.round(partial(_surveyed, roles, as_text), inputs, add)
        survey.require_bounded(roles)
        as_text |= survey.text_names
        if not survey.must_read_again:
            break
    design = Design.of(survey, roles, options, options.is_penalised)
    require_features(width := design.encoding.n_features)
    agreement = cluster.publish((roles, as_text, design))
    encoded = [
        (cluster.keep("encode", _encoded, agreement, *each), n)
        for each, n in zip(inputs, lengths, strict=True)
        if n
    ]
    array = import_extra("dask.array", "dask")

    def stacked(name: str) -> Any:
        across, meta = ((width,), sparse.csr_array((0, 0))) if name == "X" else ((), np.zeros(0))
        keys = [cluster.keep("entry", partial(_entry, name), part) for part, _ in encoded]
        label = f"nimsparse-{name}-{keys[0].key}"
        graph = {(label, place, *[0] * len(across)): future for place, future in enumerate(keys)}
        return array.Array(graph, label, (tuple(n for _, n in encoded), *[(n,) for n in across]), meta=meta)

    present = roles.named.keys() | vectors.keys()
    names = [
        "X",
        "y",
        *["sample_weight"] * ("sample_weight" in present),
        *["offset"] * bool(present & {"offset", "exposure"}),
    ]
    clusters = None
    if "clusters" in present:
        clusters = np.concatenate(
            cluster.round(partial(_listed_entry, "clusters"), [[part] for part, _ in encoded], add)
        )
    return (
        {name: stacked(name) for name in names},
        design.encoding,
        replace(options, clusters=clusters, exposure=None),
    )
