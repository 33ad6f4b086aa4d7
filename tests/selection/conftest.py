import pytest

from nimsparse.fitting.fit_problem import FitProblem


@pytest.fixture
def single_fits(monkeypatch):
    """The strength of each penalty that took the ordinary route."""
    strengths, original = [], FitProblem.solve

    def watched(self, l1, l2, *others):
        strengths.append(l1 + l2)
        return original(self, l1, l2, *others)

    monkeypatch.setattr(FitProblem, "solve", watched)
    return strengths
