"""`[dynamics] function`: the user's own law, made anew for each instance."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..dynamics import Dynamics
from ..problems.problem import Problem
from . import checks, functions
from .instances import axes_of, one_of


def settings_of(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    def parameters(given: Any) -> list[inspect.Parameter]:
        function = functions.named("dynamics.function", given)
        return list(inspect.signature(function).parameters.values())[2:]

    def resolve(given: dict[str, Any]) -> dict[str, Any]:
        setting = {"function": given["function"]}
        for parameter in parameters(given["function"]):
            name = parameter.name
            if parameter.kind is parameter.VAR_KEYWORD:
                setting |= given
            elif name in given:
                kinds = bool | int | float | str
                setting[name] = checks.typed(f"dynamics.{name}", given[name], kinds)
            elif parameter.default is parameter.empty:
                raise ValueError(f"dynamics.{name} is missing, and the function needs it.")
        return setting

    # In a sweep such as [1, 2.5], the 1 is a real number too.
    def reals(values: Any) -> Any:
        mixed = isinstance(values, list) and {type(v) for v in values} == {int, float}
        return list(map(float, values)) if mixed else values

    return checks.expand("dynamics", {key: reals(v) for key, v in table.items()}, resolve)


@dataclasses.dataclass(eq=False)
class Law:
    """`make(key, m, **arguments)`. One object serves all the settings that share the function."""

    make: Callable[..., Dynamics]

    def one(self, key: PRNGKeyArray, m: int, arguments: Mapping[str, Any]) -> Dynamics:
        dynamics = self.make(key, m, **arguments)
        if not isinstance(dynamics, Dynamics):
            raise ValueError(f"dynamics.function must give a pj.Dynamics, not {dynamics!r}.")
        return dynamics

    def traced_arguments(self, m: int, arguments: dict[str, Any]) -> dict[str, Any] | None:
        """With as many of them traced as the function allows; `None` if even its key cannot be."""
        for form in (functions.traced(arguments), arguments):
            try:
                eqx.filter_eval_shape(lambda k, a: not self.one(k, m, a), jax.random.key(0), form)
                return form
            except functions.UNTRACEABLE:
                continue
        return None

    def run(self, call: Any, problem: Problem, keys: PRNGKeyArray, arguments: dict) -> Any:
        """`call(problem, dynamics)` for each key. A law may close over its random numbers, so the
        call is mapped together with the making of its law."""
        if (form := self.traced_arguments(problem.m, arguments)) is not None:
            return _mapped(self)(call, problem, keys, form)
        found = [
            call(one_of(problem, axes_of(problem), k), self.one(key, problem.m, arguments))
            for k, key in enumerate(keys)
        ]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


@functools.lru_cache(maxsize=16)
def _mapped(law: Law) -> Callable[..., Any]:
    def run(call: Any, problem: Problem, keys: PRNGKeyArray, arguments: dict) -> Any:
        def one(problem: Problem, key: PRNGKeyArray) -> Any:
            return call(problem, law.one(key, problem.m, arguments))

        return jax.vmap(one, (axes_of(problem), 0))(problem, keys)

    return eqx.filter_jit(run)
