"""Settings shared by the tests and the docstring examples."""

import os

# Test workers fill the cores, and BLAS threads that wait for one spin for seconds.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="session")
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jc=jaxcop)


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    """Run a test with x64 on, and again as most users do, with x64 off."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param
