import lzma
import re
from pathlib import Path

import numpy as np
import pytest

from asv_bench.measuring.footprint import allocated_bytes
from nimsparse import MemoryLimitError, OptionError, fit_file
from nimsparse.objective.multinomial import Softmax
from nimsparse.solvers.wide import dense_set
from nimsparse.streaming import memory as plan
from nimsparse.streaming import stored_fit
from nimsparse.streaming.limit import parse_size
from tests.streaming.checks import assert_same_fit, fit_with_facts

BASE = 60 * plan.MB


@pytest.fixture
def steady_process(monkeypatch):
    for module in ("limit", "memory"):
        monkeypatch.setattr(f"nimsparse.streaming.{module}.resident_bytes", lambda: BASE)


def refusal(path, limit="1MB", **options):
    with pytest.raises(MemoryLimitError) as caught:
        fit_file(path, memory_limit=limit, **options)
    return parse_size(re.search(r"the least that would do is (\d+MB)", str(caught.value))[1]), str(
        caught.value
    )


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("400MB", 4 * 10**8),
        ("1.5 GiB", 3 << 29),
        ("2g", 2 * 10**9),
        ("64kib", 65536),
        ("1e6", 10**6),
        (5e8, 5 * 10**8),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "MB", "-1GB", "0", "1iB", "1,5GB", "1e999", 0, True, float("nan"), [1]])
def test_bad_sizes(text):
    with pytest.raises(OptionError, match="memory_limit"):
        parse_size(text)


@pytest.mark.parametrize(
    ("width", "options"),
    [
        (12, {}),
        (700, {"solver": "newton"}),
        (700, {"covariance": True}),
        (50_000, {"solver": "dual-cd"}),
        (60_000, {"loss": "squared", "l2": 1e3, "checkpoint": "saved"}),
    ],
)
def test_the_stated_least_is_accepted_and_less_is_not(width, options, steady_process):
    length = max(width // 50, 1)
    rows = (" ".join(f"{(k * length + j) % width + 1}:1" for j in range(length)) for k in range(50))
    Path("train").write_text("".join(f"{k % 3 % 2} {row}\n" for k, row in enumerate(rows)))
    least, _ = refusal("train", **options)
    assert refusal("train", least - 2 * plan.MB, **options)[0] == least
    assert fit_file("train", memory_limit=least, **options).report.converged


def test_rows_that_were_read_are_given_up_if_the_solver_has_no_room_beside_them(
    example, steady_process, monkeypatch
):
    monkeypatch.setattr(plan.FitMemory, "in_memory_bytes", lambda _: float("inf"))
    model, facts = fit_with_facts(example(), memory_limit="1GB")
    assert facts.streamed
    assert_same_fit(model, "train")


def test_a_limit_on_address_space_counts_as_a_shortage(example, monkeypatch):
    monkeypatch.setattr("nimsparse.streaming.limit._own_sizes", lambda: (500 * plan.MB, BASE))
    monkeypatch.setattr("resource.getrlimit", lambda _: (520 * plan.MB, -1))
    with pytest.raises(MemoryLimitError, match="only 70 MB of memory is available"):
        fit_file(example(), cache="cache")


def test_a_warm_cache_and_a_cold_one_state_the_same_least(example, steady_process):
    cold = refusal(example(), cache="cache")
    fit_file("train", cache="cache")
    assert refusal("train", cache="cache") == cold


def test_a_forced_solver_is_told_what_auto_would_take(steady_process):
    Path("train").write_text("1 " + " ".join(f"{j}:1" for j in range(1, 50_000)) + "\n0 1:1\n")
    least, message = refusal("train", "1GB", solver="nim")
    assert least > 8 * 50_000**2
    assert_same_fit(fit_file("train", memory_limit=re.search(r"solver='auto', (\d+MB)", message)[1]), "train")


def test_a_refusal_does_not_wait_for_a_long_file(example, streamed, monkeypatch):
    monkeypatch.setattr(stored_fit, "SURVEY_SECONDS", 0)
    progress = []
    _, message = refusal(example(n_rows=2000), reading=lambda done, total: progress.append(done / total))
    assert re.search(r"for 12 features, as the first \d+ rows suggest, and about \d+ bytes more", message)
    assert progress[-1] < 0.2


def test_hashed_indices_need_no_more_than_plain_ones(example, steady_process):
    assert refusal(example(index=lambda j: (j + 1) << 50))[0] == refusal(example())[0]


def test_the_dictionary_of_an_xz_file_is_counted(example, steady_process):
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": 48 << 20, "mf": lzma.MF_HC3}]
    Path("packed").write_bytes(lzma.compress(Path(example()).read_bytes(), filters=filters))
    assert 48 << 20 <= refusal("packed")[0] - refusal("train")[0] <= 51 << 20


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("solver", ["auto", "working-set"])
def test_a_wide_l1_fit_gets_room_for_its_working_set(classes, solver, example, steady_process, monkeypatch):
    monkeypatch.setattr(plan.FitMemory, "in_memory_bytes", lambda _: float("inf"))
    path = example(n_rows=500, width=8000, density=0.01, classes=classes)
    model = fit_file(path, memory_limit="600MB", solver=solver, l1=3e-3)
    assert (model.report.solver, model.report.counts["disk passes"] <= 30) == ("working-set", True)
    assert np.count_nonzero(model.coef) > 150
    assert_same_fit(model, path, l1=3e-3)


@pytest.mark.parametrize(("megabytes", "solver"), [(100, "newton-cg"), (200, "working-set")])
def test_many_classes_form_no_hessian_beyond_the_budget(
    megabytes, solver, example, steady_process, monkeypatch
):
    monkeypatch.setattr(plan.FitMemory, "in_memory_bytes", lambda _: float("inf"))
    peaks, orders, hessian = [], [], Softmax.hessian

    def recorded(terms, subset=None):
        found = []
        peaks.append(allocated_bytes(lambda: found.append(hessian(terms, subset))))
        orders.append(len(found[0]))
        return found[0]

    monkeypatch.setattr(Softmax, "hessian", recorded)
    path = example(n_rows=500, width=2000, density=0.02, classes=10)
    model = fit_file(path, memory_limit=f"{megabytes}MB", solver="working-set", l1=2e-3)
    assert model.report.solver == solver
    assert 8 * 10**2 < 8 * max(orders) ** 2 <= (megabytes * plan.MB - BASE) / dense_set.MATRICES
    assert plan.MB < max(peaks) <= (megabytes * plan.MB - BASE) / 2
    assert_same_fit(model, path, l1=2e-3)
