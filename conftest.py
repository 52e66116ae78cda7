"""Settings shared by the tests and the docstring examples."""

import gc
import os
from importlib.metadata import version

# Test workers fill the cores, and BLAS threads that wait for one spin for seconds.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop

# The tests compile thousands of small programs and run each once, so they ask for quick code
# generation on the CPU. Set XLA_FLAGS yourself, even to nothing, to test the optimised code.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)

# JAX's caches hold millions of objects, which the collector would otherwise visit again and again.
gc.set_threshold(100_000, 50, 100)

# Writing a stack of frames for each operation is a tenth of the tests' time.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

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
