"""Our threads leave the user's process as they found it."""

import subprocess
import sys

import jax
from threadpoolctl import threadpool_info, threadpool_limits

from jaxcop._util.launching import on_threads, one_blas_thread


def test_workers_see_the_callers_contexts():
    def settings(_):
        names = ["enable_x64", "default_device", "default_matmul_precision", "debug_nans"]
        return [getattr(jax.config, f"jax_{name}") for name in names]

    before, device = settings(0), jax.devices()[0]
    with (
        jax.enable_x64(False),
        jax.default_device(device),
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
    ):
        assert list(on_threads(settings, range(3), 2)) == [[False, device, "bfloat16", True]] * 3
    assert list(on_threads(settings, [0], 1)) == [before]


def test_overlapping_blocks_give_blas_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before


def test_work_goes_on_after_the_main_thread_has_ended():
    code = """
import threading
from jaxcop._util.launching import on_threads
def work():
    threading.main_thread().join()
    print(list(on_threads(lambda k: k * k, range(4), 2)))
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[0, 1, 4, 9]", done.stderr
