"""A small table, and its encoding written out by hand."""

import numpy as np
import pandas as pd

import nimsparse

TIGHT = {"tol": 1e-13}


def people(n_rows=60, seed=0, gaps=False):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n_rows),
            "job": rng.choice(["cook", "None", "café owner", "judge, retired"], n_rows),
            "height": rng.normal(1.7, 0.1, n_rows).round(2),
            "owns": rng.random(n_rows) < 0.4,
        }
    )
    margin = 0.03 * (frame.age - 50) + (frame.job == "cook") + rng.logistic(size=n_rows)
    frame["rich"] = np.where(margin > 0, "yes", "no")
    if gaps:
        for name in ("job", "height"):
            frame[name] = frame[name].mask(rng.random(n_rows) < 0.2)
    return frame


def by_hand(frame, reference=False, weights=None):
    """The matrix and the names of its columns."""
    columns = {}
    for name, values in frame.items():
        gaps = values.isna().to_numpy()
        if pd.api.types.is_numeric_dtype(values):
            values = values.to_numpy(float)
            mean = np.average(values[~gaps], weights=None if weights is None else weights[~gaps])
            columns[name] = np.where(gaps, mean, values)
        else:
            for level in sorted(values.dropna().unique())[reference:]:
                columns[f"{name}={level}"] = (values == level).to_numpy(float)
        if gaps.any():
            columns[f"{name}=(missing)"] = gaps.astype(float)
    return np.column_stack(list(columns.values())), list(columns)


def assert_same(model, expected, names=None):
    assert model.feature_names == (names or expected.feature_names)
    np.testing.assert_allclose(model.coef, expected.coef, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(model.intercept, expected.intercept, rtol=1e-5, atol=1e-4)
    assert (
        model.classes is None and expected.classes is None
    ) or model.classes.tolist() == expected.classes.tolist()


def fit_text(path, text, target="rich", encoding=None, reading=None, **options):
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding or "utf-8"))
    return nimsparse.fit_file(nimsparse.TableFile(path, **reading or {}), target=target, **TIGHT, **options)
