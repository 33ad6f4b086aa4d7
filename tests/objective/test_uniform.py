"""The uniform penalty against the general one on the same arrays."""

import numpy as np
import pytest

from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.objective.penalties.uniform import UniformPenalty

FACTS = (
    "size has_l1 has_l2 has_bounds bounded smooth weakest strongest common_l2 least intercepts free free_box"
)


@pytest.mark.parametrize(("l1", "l2"), [(0.7, 0.0), (0.0, 0.3), (0.7, 0.3), (9.0, 0.0)])
@pytest.mark.parametrize(
    ("n_outputs", "n_columns", "intercept"), [(1, 1, False), (1, 200, True), (3, 65, True)]
)
def test_it_agrees_with_the_general_penalty(l1, l2, n_outputs, n_columns, intercept):
    rng, uniform = np.random.default_rng(0), UniformPenalty(l1, l2, n_outputs, n_columns, intercept)
    held = np.tile(np.arange(n_columns + intercept) < n_columns, n_outputs)
    general = Penalty(l1 * held, l2 * held, np.full(len(held), -np.inf), np.full(len(held), np.inf), ~held)
    for name in [*FACTS.split(), *Penalty.__dataclass_fields__]:
        np.testing.assert_array_equal(getattr(uniform, name), getattr(general, name), err_msg=name)
    w, image = rng.normal(size=len(held)), held * rng.normal(size=len(held))
    assert uniform.value(w) == pytest.approx(general.value(w), rel=1e-13)
    np.testing.assert_allclose(uniform.gaps(w, image), general.gaps(w, image), rtol=1e-13)
    subset = np.arange(len(held) - 1, -1, -2)[::-1].copy()
    for name in Penalty.__dataclass_fields__:
        parts = (getattr(penalty.scaled(2.0).restricted(subset), name) for penalty in (uniform, general))
        np.testing.assert_array_equal(*parts)
