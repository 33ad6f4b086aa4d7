"""Damage model files at random: each must be refused cleanly, or load as a model that works.

For a longer search: NIMSPARSE_FUZZ_ROUNDS=100000 pytest tests/model/test_fuzz.py
"""

import contextlib
import json
import os
import random
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from nimsparse import DataError, MemoryLimitError, ModelFileError, fit, load_model
from nimsparse.model import json_weights
from tests.model.samples import binary, three_classes, with_everything

ROUNDS = int(os.environ.get("NIMSPARSE_FUZZ_ROUNDS", 400))
ODD_VALUES = [
    *(None, True, 0, 1, -1, 2, 3, 0.5, 1e308, -1e308, 2**31, 2**63 - 1, 2**63, -(2**63), 10**400, np.nan),
    *("", "ovr", "str", "bytes", "object", "bool", "float16", "uint8", "squared", "hinge", "\ud800", "\x00"),
    *([], [[]], [0], [1, 0], [-1, -1], [-2, 8], [1] * 70, [0, 2**62, 2**62], ["a", "b"], ["\u20ac", "\x00"]),
    *([2**63 - 1, -(2**63)], [1, "a"], {}, {"float": "nan"}, {"float": []}),
]
ODD_WORDS = b"0 1 2 3 -1 1e308 1e999 nan 2147483647 w label bias rho MCSVM_CS L2R_L2LOSS_SVR \xff".split()
ROWS = sparse.csr_array(np.eye(5))


def places(value):
    for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
        yield value, key
        if isinstance(item, dict | list):
            yield from places(item)


def change_values(text, rng):
    for _ in range(rng.randint(1, 3)):
        document = json.loads(text)
        holder, key = rng.choice(list(places(document)))
        if rng.random() < 0.15:
            del holder[key]
        else:
            holder[key] = rng.choice(ODD_VALUES)
        text = json.dumps(document).encode()
    return text


def change_words(text, rng):
    words = re.split(rb"(\s+)", text)
    for _ in range(rng.randint(1, 3)):
        words[rng.randrange(len(words))] = rng.choice([b"", rng.choice(words), rng.choice(ODD_WORDS)])
    return b"".join(words)


def change_bytes(text, rng):
    start = rng.randrange(len(text))
    return text[:start] + rng.randbytes(rng.randint(0, 2)) + text[start + rng.choice([0, 1, 5, len(text)]) :]


@pytest.mark.filterwarnings("ignore:LIBLINEAR", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("format", "change"),
    [
        ("json", change_values),
        ("json", change_bytes),
        ("liblinear", change_words),
        ("liblinear", change_bytes),
    ],
)
def test_damaged_files(format, change, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    path, rng, originals, loaded = tmp_path / "m", random.Random(0), [], 0
    for model in (with_everything(), three_classes(), binary(loss="squared", classes=None)):
        model.save(path, format)
        originals.append(path.read_bytes())
    for _ in range(ROUNDS):
        path.write_bytes(change(rng.choice(originals), rng))
        try:
            model = load_model(path)
        except (ModelFileError, MemoryLimitError):
            continue
        loaded += 1
        model.save(tmp_path / "again")
        np.testing.assert_array_equal(load_model(tmp_path / "again").weights, model.weights)
        try:
            assert len(model.predict(ROWS)) == 5
        except DataError as error:
            assert "overflows" in str(error)
    assert 0 < loaded < ROUNDS


TABLE = pd.DataFrame(
    {
        "age": [30, np.nan, 50, 41, 25, 33] * 6,
        "job": ["cook", "judge", None, "cook"] * 9,
        "years": np.linspace(0.5, 2, 36),
        "y": [0, 1, 2, 1, 0] * 7 + [2],
    }
)
FITS = [
    {"loss": "poisson", "exposure": "years", "l2": 0, "covariance": True},
    {"loss": "squared", "covariance": "sandwich"},
    {"l2": 0.1, "covariance": True, "class_weight": {0: 2.0}},
    {"loss": "squared", "l1": 0.01, "bounds": (-1, 1)},
    {"loss": "squared", "radius": 1.0},
]
PEAK_BYTES = 20_000_000


@pytest.fixture
def version_2_files(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    models, files = [fit(TABLE, "y", **options) for options in FITS], []
    for listed, chosen in ((10_000, models), (0, [*models, with_everything(), three_classes()])):
        monkeypatch.setattr(json_weights, "MAX_LISTED", listed)
        for model in chosen:
            model.save(tmp_path / "original")
            files.append((tmp_path / "original").read_bytes())
    assert all(json.loads(text)["version"] == 2 for text in files)
    return files


def change_one_part(text, rng):
    """Long lists would otherwise draw most changes. A value from elsewhere passes more checks than an odd one."""
    document = json.loads(text)
    parts = [value for value in document.values() if isinstance(value, dict)]
    for _ in range(rng.randint(1, 2)):
        holder, key = rng.choice(list(places(rng.choice(parts))) or [(document, "loss")])
        other, other_key = rng.choice(list(places(document)))
        holder[key] = json.loads(json.dumps(rng.choice([other[other_key], rng.choice(ODD_VALUES)])))
    return json.dumps(document).encode()


def use(model, path):
    model.save(path)
    again = load_model(path)
    np.testing.assert_array_equal(again.weights, model.weights)
    assert again.encoding == model.encoding
    summary = model.summary()
    assert repr(summary) and summary._repr_html_()
    if model.covariance is not None and model.n_features < 100:
        assert model.confidence_intervals().shape == (*model.coef.shape, 2)
        model.intercept_interval()
    rows = ROWS if model.encoding is None else TABLE
    with contextlib.suppress(DataError):  # the table may no longer suit the model
        assert len(model.predict(rows)) == rows.shape[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("change", [change_values, change_one_part, change_bytes])
def test_damaged_files_of_version_2(change, version_2_files, tmp_path):
    path, rng, loaded = tmp_path / "m", random.Random(0), 0
    for _ in range(ROUNDS):
        path.write_bytes(change(rng.choice(version_2_files), rng))
        try:
            model = load_model(path)
        except ModelFileError:
            continue
        loaded += 1
        use(model, tmp_path / "again")
    assert 0 < loaded < ROUNDS


@pytest.mark.parametrize("count", [10**7, 2**40])
def test_a_false_count_of_features_is_refused_before_it_takes_memory(count, version_2_files, tmp_path):
    for text in version_2_files:
        document = json.loads(text) | {"n_features": count}
        runs = document["packed_weights"]["runs"] if "packed_weights" in document else document["zero_runs"]
        runs.update(starts=[1], lengths=[count - 1])
        (tmp_path / "m").write_text(json.dumps(document))
        tracemalloc.start()
        try:
            with pytest.raises(ModelFileError):
                load_model(tmp_path / "m")
            assert tracemalloc.get_traced_memory()[1] < PEAK_BYTES
        finally:
            tracemalloc.stop()
