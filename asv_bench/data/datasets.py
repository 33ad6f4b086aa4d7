"""The benchmarks' data: public sets where they are present, and generated stand-ins where they are not.

NIMSPARSE_BENCH_DATA   the folder of public LIBSVM files; by default ../shared/data
NIMSPARSE_BENCH_LARGE  the folder of tall.svm and fashion.svm; by default the same folder
NIMSPARSE_BENCH_CACHE  where copies and calibration are kept; by default .bench_cache in the checkout
NIMSPARSE_BENCH_SCALE  any value but 1 multiplies every size, and so uses stand-ins only
"""

import gzip
import hashlib
import lzma
import math
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

import nimsparse
from asv_bench.data import synthetic
from asv_bench.data.synthetic import Shape
from nimsparse._utils.atomic import atomic_write

CHECKOUT = Path(__file__).resolve().parents[2]

SHAPES = {
    "a9a": Shape(32561, 123, 14, "ones"),
    "a9a.t": Shape(16281, 123, 14, "ones"),
    "w8a": Shape(49749, 300, 12, "ones"),
    "ijcnn1": Shape(49990, 22, 13),
    "mushrooms": Shape(8124, 112, 21, "ones"),
    "svmguide1": Shape(3089, 4, 4, "unscaled"),
    "german.numer": Shape(1000, 24, 24, "unscaled"),
    "20news": Shape(19997, 168686, 170, "text"),
    "covtype_15k": Shape(15120, 54, 12, "unscaled", 7),
    "letter.scale": Shape(15000, 16, 16, targets=26),
    "letter.scale.t": Shape(5000, 16, 16, targets=26),
    "dna.scale": Shape(2000, 180, 46, "ones", 3),
    "california_housing": Shape(20433, 8, 8, "unscaled", "real"),
    "randhie_poisson": Shape(20190, 9, 4, "positive", "counts"),
    "svmguide3": Shape(1284, 22, 22),
    "heart_scale": Shape(270, 13, 12),
    "criteo_2k": Shape(1999, 13650, 33, "ones"),
    "sms_spam": Shape(5574, 50503, 27, "text"),
    "pendigits": Shape(7494, 16, 14, "unscaled", 10),
    "tall": Shape(2_000_000, 18, 18),
    "fashion": Shape(60000, 784, 390, "positive"),
}
LARGE = ("tall", "fashion")
FILE_STEMS = {"20news": "20news_tfidf.binary", "heart_scale": "format/heart_scale"}
OPENERS = {".xz": lzma.open, ".gz": gzip.open}
# Scaled down any further, classes go missing and rows become separable.
MIN_ROWS = 200
MIN_FEATURES = 8


def scale() -> float:
    return float(os.environ.get("NIMSPARSE_BENCH_SCALE") or 1)


def scaled(size: int, least: int = MIN_ROWS) -> int:
    """A size multiplied by NIMSPARSE_BENCH_SCALE, but not brought below `least`."""
    return max(round(size * scale()), min(size, least))


def cache_folder() -> Path:
    folder = Path(os.environ.get("NIMSPARSE_BENCH_CACHE") or CHECKOUT / ".bench_cache")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def generated(n_rows: int, n_features: int, row_length: int, seed: int = 0) -> tuple[csr_array, np.ndarray]:
    """Rows of `row_length` normal values and about unit norm, with labels -1 and 1 from a logistic model.

    The sizes are taken as given; pass them through `scaled` to honour NIMSPARSE_BENCH_SCALE.
    """
    return synthetic.generate(Shape(n_rows, n_features, row_length), seed)


def shrunk(shape: Shape) -> Shape:
    """The shape of a stand-in, under NIMSPARSE_BENCH_SCALE."""
    shrink = math.sqrt(min(scale(), 1))
    width = max(round(shape.n_features * shrink), min(shape.n_features, MIN_FEATURES))
    length = min(max(round(shape.row_length * width / shape.n_features), 3), width)
    return replace(shape, n_rows=scaled(shape.n_rows), n_features=width, row_length=length)


def check_name(name: str) -> None:
    if name not in SHAPES:
        raise ValueError(f"unknown data set {name!r}; choose from {', '.join(SHAPES)}")


def public(file_name: str, folder: str | None = None) -> Path | None:
    """A file of public data, if it is there and sizes are not scaled."""
    file = Path(
        folder or os.environ.get("NIMSPARSE_BENCH_DATA") or CHECKOUT.parent / "shared" / "data", file_name
    )
    return file if scale() == 1 and file.is_file() else None


def _public_file(name: str) -> Path | None:
    check_name(name)
    folder = os.environ.get("NIMSPARSE_BENCH_LARGE") if name in LARGE else None
    files = (public(FILE_STEMS.get(name, name) + suffix, folder) for suffix in ("", ".svm", *OPENERS))
    return next(filter(None, files), None)


def label(name: str) -> str:
    """The name to print, which marks a generated stand-in as such."""
    return name if _public_file(name) else f"{name} (generated stand-in)"


def fingerprint(name: str) -> str:
    """A file name that changes whenever the data behind `name` do."""
    file = _public_file(name)
    if file is None:
        origin = repr(shrunk(SHAPES[name])).encode() + Path(synthetic.__file__).read_bytes()
    else:
        origin = repr((file.stat().st_size, file.stat().st_mtime_ns)).encode()
    return f"{name}-{'' if file else 'stand-in-'}{hashlib.sha256(origin).hexdigest()[:10]}"


def path(name: str) -> Path:
    """The set as uncompressed LIBSVM text."""
    file = _public_file(name)
    if file is not None and file.suffix not in OPENERS:
        return file
    text = cache_folder() / f"{fingerprint(name)}.svm"
    if text.exists():
        return text
    if file is None:
        synthetic.write_libsvm(text, *load(name))
    else:
        with OPENERS[file.suffix](file) as packed, atomic_write(text, "wb") as plain:
            shutil.copyfileobj(packed, plain)
    return text


def load(name: str) -> tuple[csr_array, np.ndarray]:
    """(X, y) as `read_libsvm` gives them. The caller may modify the arrays."""
    file = _public_file(name)
    if file is None:
        return synthetic.generate(shrunk(SHAPES[name]), seed=0)
    copy = cache_folder() / f"{fingerprint(name)}.npz"
    if not copy.exists():
        X, y = nimsparse.read_libsvm(file)
        with atomic_write(copy, "wb") as binary:
            np.savez(binary, data=X.data, indices=X.indices, indptr=X.indptr, shape=X.shape, y=y)
    with np.load(copy) as stored:
        arrays = stored["data"], stored["indices"], stored["indptr"]
        return csr_array(arrays, shape=tuple(stored["shape"])), stored["y"]
