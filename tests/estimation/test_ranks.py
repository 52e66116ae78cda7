import jax
import numpy as np

import jaxcop as jc


def test_float32_weights_do_not_drift_in_a_large_tie():
    n = 1_000_000
    x = (np.arange(n) >= n // 10).astype(np.float32)[:, None]
    with jax.enable_x64(False):
        u = np.asarray(jc.pseudo_obs(x, weights=np.full(n, 1.1)))
    assert abs(u[0, 0] - 0.05) < 2e-6
