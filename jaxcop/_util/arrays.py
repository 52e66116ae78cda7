"""Dtypes, full-precision products and the split between concrete and traced values."""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# An array of NumPy's or of JAX's, for a formula that serves both. See `namespace`.
Numbers: TypeAlias = np.ndarray | Array
# One count or flag of either kind.
Scalar: TypeAlias = np.bool_ | np.int32 | Numbers

# A GPU multiplies float32 matrices with ten bits of mantissa unless asked otherwise.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")
tensordot = partial(jnp.tensordot, precision="highest")

# With more axes, and those that `vmap` adds, XLA's CPU backend compiles slowly and can crash.
_MOST_AXES = 4


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf has a value now, as opposed to being traced by jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(*trees: Any) -> bool:
    """Whether NumPy can read every leaf, and hand a result back to its device, with no transfer."""
    leaves = jax.tree.leaves(trees)
    if not is_concrete(leaves) or jax.default_backend() != "cpu":
        return False
    return all(x.devices() == {jax.devices()[0]} for x in leaves if isinstance(x, Array))


def has_values(tree: Any) -> bool:
    """Whether the leaves are concrete, or traced by nothing but a derivative outside `jit`."""
    return is_concrete(tree) or is_concrete(jax.lax.stop_gradient(tree))


def eagerly(*inputs: Any) -> AbstractContextManager[Any]:
    """A block that computes now, even inside `jit`, if its inputs are concrete.

    Its checks can then raise, and XLA is spared folding them into constants, which takes seconds.
    """
    return jax.core.eval_context() if is_concrete(inputs) else nullcontext()


def namespace(x: Any, *others: Any) -> Any:
    """NumPy for a host array, unless one of the `others` is JAX's; otherwise `jax.numpy`."""
    host = isinstance(x, np.ndarray | np.generic) and not any(isinstance(y, Array) for y in others)
    return np if host else jnp


def float_dtype(*values: Any) -> np.dtype:
    """The widest float among `values`, at least float32; JAX's default if none is a float array."""
    sizes = [
        max(value.dtype.itemsize, 4)
        for value in values
        if isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) == 4 else np.float64)


def dtype_of(tree: Any) -> np.dtype:
    """The `float_dtype` of a pytree's leaves."""
    return float_dtype(*jax.tree.leaves(tree))


def widest(*arrays: Numbers) -> np.dtype:
    """The dtype that NumPy promotes `arrays` to or, if one is traced, the nearest that JAX has."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    return dtype if is_concrete(arrays) else jax.dtypes.canonicalize_dtype(dtype)


def as_float(x: Any, *like: Any) -> Array:
    """`x` as a JAX array in the float dtype that it shares with `like`."""
    dtype = float_dtype(x, *like)
    if isinstance(x, np.ndarray) and x.dtype.kind in "biuf":
        # `jnp.asarray` would compile a copy for each new shape.
        return jax.device_put(np.asarray(x, dtype))
    return jnp.asarray(x, dtype)


def widen(tree: Any) -> Any:
    """`tree` with its half-precision leaves as float32. They can store a model, but not use it."""

    def leaf(x: Any) -> Any:
        half = isinstance(x, Array | np.ndarray) and x.dtype in (jnp.float16, jnp.bfloat16)
        return x.astype(np.float32) if half else x

    leaves, structure = jax.tree.flatten(tree)
    wide = list(map(leaf, leaves))
    # The same object keeps whatever it has cached.
    return tree if all(map(operator.is_, leaves, wide)) else jax.tree.unflatten(structure, wide)


def eps(x: Any) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def clamp(x: Numbers, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> Array:
    """`jnp.clip`, but with slope one at the ends, where that has slope one half."""
    xp = namespace(x, low, high)
    return xp.where(x < low, low, xp.where(x > high, high, x))


def divide(numerator: Numbers, denominator: Numbers, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero, with finite gradients."""
    xp, zero = namespace(numerator, denominator, otherwise), denominator == 0
    return xp.where(zero, otherwise, numerator / xp.where(zero, 1, denominator))


def once(x: Array) -> Array:
    """`x`, computed once however many kernels use it.

    XLA copies a chain of cheap operations, of any length, into each kernel that needs its result,
    and jaxlib 0.10 does so across an `optimization_barrier` too. It does not copy a division.
    """
    return x / jax.lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def stored(needed: Array, compute: Callable[[], Array]) -> Array:
    """`compute()` as a kernel of its own, or zeros unless the traced flag `needed` holds.

    Only a branch keeps XLA from fusing a kernel with the next, which it may then split badly.
    """
    blank = jax.eval_shape(compute)
    return jax.lax.cond(needed, compute, lambda: jnp.zeros_like(blank))


def columns(x: Array) -> tuple[Array, ...]:
    """The slices of the last axis. Iterating over `x.T` would make XLA store the transpose."""
    return tuple(x[..., k] for k in range(x.shape[-1]))


def side_by_side(vectors: Sequence[Array]) -> Array:
    """`jnp.stack(vectors, axis=1)`. For two, a selection compiles to faster code."""
    if len(vectors) != 2:
        return jnp.stack(vectors, axis=1)
    return jnp.where(np.array([[True, False]]), vectors[0][:, None], vectors[1][:, None])


def along(vector: Any, axis: int, ndim: int) -> Any:
    """`vector` reshaped to broadcast along one axis of an array with `ndim` axes."""
    return vector.reshape([-1 if k == axis % ndim else 1 for k in range(ndim)])


def outer(vectors: Sequence[Any]) -> Any:
    """The tensor product of vectors."""
    return reduce(lambda a, b: a * b, (along(v, k, len(vectors)) for k, v in enumerate(vectors)))


def around(tensor: Array, axis: int) -> Array:
    """`tensor` on three axes: all those before `axis`, `axis` itself, and all those after it."""
    axis, shape = axis % tensor.ndim, tensor.shape
    return tensor.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def axis_sums(table: Array) -> list[Array]:
    """For each axis, the sum over all the others."""
    axes = range(table.ndim)
    return [around(table, axis).sum(axis=(0, 2)) for axis in axes]


def khatri_rao(matrices: Sequence[Array]) -> Array:
    """The tensor product of `(pₖ, n)` matrices, column by column, as `(p₁ p₂ …, n)`."""
    if len(matrices) == 1:
        return matrices[0]
    # By halves, so that only the last product is as large as the result.
    half = (len(matrices) + 1) // 2
    a, b = khatri_rao(matrices[:half]), khatri_rao(matrices[half:])
    return (a[:, None] * b[None]).reshape(len(a) * len(b), b.shape[1])


def transform(tensor: Array, matrices: Sequence[Any]) -> Array:
    """Apply one matrix to each trailing axis: `M₁ T M₂ᵀ` for two.

    `None` leaves an axis alone, and a vector sums it away. Constants take the tensor's dtype, and
    half precision is widened to float32.
    """
    tensor = widen(tensor)
    for axis, matrix in enumerate(matrices, start=-len(matrices)):
        if matrix is not None:
            tensor = _apply(jnp.asarray(matrix, tensor.dtype), tensor, axis % tensor.ndim)
    return tensor


def _apply(matrix: Array, tensor: Array, axis: int) -> Array:
    if tensor.ndim > _MOST_AXES:
        shape = tensor.shape[:axis] + matrix.shape[:-1] + tensor.shape[axis + 1 :]
        return _apply(matrix, around(tensor, axis), 1).reshape(shape)
    product = tensordot(tensor, matrix, (axis, -1))
    return jnp.moveaxis(product, -1, axis) if matrix.ndim == 2 else product


def require(ok: Any, message: Callable[[], str], value: Any) -> Any:
    """Return `value` if `ok`. If not, raise `ValueError(message())`, or under a trace give NaN."""
    if not is_concrete(ok):
        return invalidate(ok, value)
    if not np.all(np.asarray(ok)):
        raise ValueError(message())
    return value


def invalidate(ok: ArrayLike, tree: Any) -> Any:
    """Unless the scalar `ok` holds, turn the floats of `tree` to NaN and its flags to False."""

    def mark(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.where(ok, leaf, jnp.nan)
        return leaf & ok if leaf.dtype == bool else leaf

    return tree if ok is True else jax.tree.map(mark, tree)
