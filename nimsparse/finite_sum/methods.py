"""The methods of `minimize` by name, and what each needs."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from nimsparse._utils.checks import require_choice
from nimsparse.errors import OptionError
from nimsparse.finite_sum.components import Components
from nimsparse.finite_sum.nim import GeneralNIM
from nimsparse.finite_sum.oracle import ComponentOracle
from nimsparse.finite_sum.proximal import ProximalMap
from nimsparse.finite_sum.sig import GeneralSIG, GeneralSIGM
from nimsparse.finite_sum.stopping import ComponentTest
from nimsparse.native.machine import require_memory
from nimsparse.objective.penalties.elastic_net import Penalty
from nimsparse.solvers.base import Step
from nimsparse.solvers.contracting.aggregating import Aggregating
from nimsparse.solvers.contracting.newton import Contracting
from nimsparse.solvers.contracting.run import DENSE_BLOCKS, ContractingSolver
from nimsparse.solvers.contracting.stochastic_newton import SNewton, SVRNewton
from nimsparse.subproblem.choice import inner_refusal

Method = GeneralNIM | GeneralSIG | ContractingSolver

METHODS: dict[str, type[Method]] = {"nim": GeneralNIM, "sig": GeneralSIG, "sig-m": GeneralSIGM}
METHODS |= {kind.name: kind for kind in (Contracting, Aggregating, SNewton, SVRNewton)}


def _refusal(method: Method, components: Components, penalty: Penalty) -> str | None:
    if isinstance(method, GeneralSIG):
        return None
    if not components.has_hessians:
        return "it needs hess; 'sig' and 'sig-m' take gradients alone"
    if isinstance(method, ContractingSolver):
        if isinstance(penalty, ProximalMap) and not penalty.bounded:
            return "it needs a bounded set: give the diameter of prox's domain, or use 'nim'"
        refusal = method.set_refusal(penalty)
        return refusal and f"{refusal}; 'nim' can solve it"
    return inner_refusal(method.inner, penalty)


def chosen_method(
    name: str, options: Mapping[str, Any] | None, components: Components, penalty: Penalty
) -> Method:
    """The method with its settings. One that cannot solve the problem is refused."""
    require_choice("method", name, METHODS)
    if not isinstance(options, Mapping | None):
        raise OptionError(f"options must be a dict of the method's settings; got {options!r}")
    known = [setting.name for setting in fields(METHODS[name])]
    for setting in options or {}:
        if setting not in known:
            raise OptionError(f"the method {name!r} has no option {setting!r}; it has: {', '.join(known)}")
    method = METHODS[name](**(options or {}))
    refusal = _refusal(method, components, penalty)
    if refusal:
        raise OptionError(f"the method {name!r} cannot solve this problem: {refusal}")
    n, size = components.n, components.size
    numbers = DENSE_BLOCKS * size**2 * components.has_hessians + n * size * isinstance(method, GeneralNIM)
    purpose = f"the method {name!r} on {n:,} components and {size:,} variables"
    require_memory(8 * numbers, purpose, "use method='sig' without hess", None)
    return method


def iterate(method: Method, stopping: ComponentTest, rng: np.random.Generator) -> Iterator[Step]:
    if isinstance(method, ContractingSolver):
        return method.new_run(ComponentOracle(stopping), rng).steps(stopping.objective.start.x)
    return method.steps(stopping, rng)
