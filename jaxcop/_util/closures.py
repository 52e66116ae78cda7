"""Split a caller's function into its code and the numbers that it closes over.

`jax.jit` knows a function by its identity, so it keeps the old value of a variable that the
function reads, and compiles again for each new lambda. `capture` traces the function every time
and knows it by what it computes.
"""

from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import Partial, PyTreeDef

from jaxcop._util.arrays import is_concrete
from jaxcop._util.pytree import pytree, static

# The parameters in which `custom_jvp` and `custom_vjp` keep their rules. They are new objects
# in every trace, and have no say in a value.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Code:
    """A jaxpr and the structure of its result, equal to any other that computes the same."""

    def __init__(self, jaxpr: Jaxpr, result: PyTreeDef, differentiable: bool) -> None:
        self.jaxpr, self.result = jaxpr, result
        self._key = _Signature(result, _describe(jaxpr, differentiable))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key


@pytree
class Closure:
    """A function as a pytree: pass it to compiled code, and new `values` need no compilation."""

    values: list[Any]
    code: Code = static()

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.values, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.code.result, results)


def capture(fn: Callable[..., Any], *args: Any, differentiable: bool = True) -> Closure:
    """`fn` as it is now, for arguments of the shapes and dtypes of `args`.

    Its arrays and scalars become values. A scalar inside the body of a loop, a branch or a nested
    `jit` stays in the code, so that another one gives different code.

    Args:
        fn: Any function that JAX can trace. The leaves of a `Partial` are traced too.
        args: Examples of its arguments, or their `jax.ShapeDtypeStruct`s.
        differentiable: Whether the result may be differentiated. Custom derivative rules cannot
            be compared, so one that is outside any `jit` then makes the code new every time.
    """
    bound = fn if isinstance(fn, Partial) else Partial(fn)
    # A new lambda is in none of JAX's caches.
    traced, result = jax.make_jaxpr(lambda fn, *args: fn(*args), return_shape=True)(bound, *args)
    jaxpr, scalars = _without_literals(traced.jaxpr)
    values = [*scalars, *traced.consts, *jax.tree.leaves(bound)]
    differentiable = differentiable or not is_concrete(values)
    return Closure(values, Code(jaxpr, jax.tree.structure(result), differentiable))


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """`jaxpr` with its scalars and then its constants as its first inputs, and those scalars."""
    scalars: dict[Var, np.ndarray] = {}

    def lift(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal) or atom.aval.dtype == jax.dtypes.float0:  # type: ignore[attr-defined]
            return atom
        scalars[var := Var(atom.aval)] = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return var

    equations = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in jaxpr.eqns]
    outputs = list(map(lift, jaxpr.outvars))
    inputs, names = [*scalars, *jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info
    lifted = Jaxpr([], inputs, outputs, equations, jaxpr.effects, names.with_unknown_names())
    return lifted, list(scalars.values())


class _Signature:
    """A tuple that remembers its hash, since a fit has thousands of equations."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Signature) and self.parts == other.parts


# A compiled function gives the same jaxpr to every trace, so it is read only once.
_SEEN: WeakKeyDictionary[Jaxpr | ClosedJaxpr, dict[bool, _Signature]] = WeakKeyDictionary()


def _describe(x: Any, differentiable: bool) -> Hashable:
    """A hashable value that is equal only for equal jaxprs, or for equal parameters of one."""
    if isinstance(x, Jaxpr | ClosedJaxpr):
        known = _SEEN.setdefault(x, {})
        if differentiable not in known:
            known[differentiable] = _describe_jaxpr(x, differentiable)
        return known[differentiable]
    if isinstance(x, tuple | list):
        return tuple(_describe(item, differentiable) for item in x)
    if hasattr(x, "__array__") and not isinstance(x, type):
        if not is_concrete(x):
            return object()
        data = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
        return (x.dtype, x.shape, np.asarray(data).tobytes()) if is_concrete(data) else object()
    try:
        hash(x)
    except TypeError:
        return object()  # Equal to nothing, which costs a compilation but is never wrong.
    return x


def _describe_jaxpr(closed: Jaxpr | ClosedJaxpr, differentiable: bool) -> _Signature:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Var, int]()

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    parts: list[Hashable] = [
        _describe(getattr(closed, "consts", ()), differentiable),
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
    ]
    for eqn in jaxpr.eqns:
        kept = [
            item
            for item in eqn.params.items()
            if differentiable or item[0] not in _DERIVATIVE_RULES
        ]
        wires = tuple(map(name, [*eqn.invars, *eqn.outvars]))
        parts.append((eqn.primitive, repr(eqn.ctx), wires, _describe(kept, differentiable)))
    return _Signature(*parts, tuple(map(name, jaxpr.outvars)))
