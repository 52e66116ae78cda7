"""How long a user waits for a first answer: whole tasks, each in a new process with no cache.

`python -m experiments.benchmark.first_calls TASK SIDE` runs one task, on the side `ours` or as one
of the peer's vines, and prints the seconds of each of its steps as JSON.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROWS, DRAWS = 1000, 10_000
PEERS = ("TLL", "default")
ROOT = Path(__file__).parents[2]
# The tasks that are also timed with JAX's persistent cache.
CACHED = ("pair", "vine", "vmap", "weights")
COMMANDS = {
    "the main job": ["experiments/exchange_rates.py"],
    "the tests": ["-m", "pytest", "-q", "-n", "auto", "--dist", "loadfile"],
}


def returns(dim, rows=ROWS, seed=0):
    """Heavy-tailed columns on two common factors, as a table of daily returns is."""
    rng = np.random.default_rng([seed, dim])
    x = rng.normal(size=(rows, 2)) @ rng.uniform(0.3, 1.2, (2, dim)) + rng.normal(size=(rows, dim))
    return x / np.sqrt(rng.chisquare(5, (rows, 1)))


def survey(dim, rows=ROWS):
    """Amounts, counts, flags and labels in turn, with a twentieth of some columns missing."""
    import pandas as pd

    rng, columns = np.random.default_rng(dim), {}
    for k, x in enumerate(returns(dim, rows).T):
        levels = np.digitize(x, np.quantile(x, [0.3, 0.55, 0.85]))
        kinds = np.exp(x / 2), x.round(1), levels, np.array(list("dacb"))[levels], x > 0
        column = pd.Series(kinds[k % len(kinds)])
        columns[f"x{k}"] = column.mask(rng.random(rows) < 0.05) if k % 3 == 0 else column
    return pd.DataFrame(columns)


def ours(task):
    """The steps of a task, as functions."""
    import jax

    import jaxcop as jc

    key = jax.random.key(0)

    def use(x, estimator=None):
        copula = jc.fit(x, estimator).copula
        return copula.logpdf(copula.sample(key, DRAWS)), jc.kendall_tau(copula)

    def joint(frame):
        return jc.models.Joint.fit(frame, nan_policy="keep").sample(key, DRAWS)

    def tau(x, **options):
        return jc.kendall_tau(jc.fit(x, **options).copula)

    def replication(key):
        x = jax.random.normal(key, (300, 4)).cumsum(axis=1)
        return jc.fit(x, jc.Vine()).diagnostics["loglik_trees"]

    pairs, pair = returns(2, 100 * 500).reshape(100, 500, 2), returns(2, 500)
    frame = survey(int(task.split()[-1])) if task.startswith("joint") else None
    return {
        "pair": [lambda: use(returns(2))],
        "vine": [lambda: use(returns(10)), lambda: use(returns(14))],
        "joint 7": [lambda: joint(frame)],
        "joint 20": [lambda: joint(frame)],
        "vmap": [lambda: jax.jit(jax.vmap(tau))(pairs)],
        "replicate": [lambda: jc.replicate(replication, key, 50)],
        "weights": [lambda: jax.jit(jax.grad(lambda w: tau(pair, weights=w)))(np.ones(500))],
        "eager": [lambda: jax.grad(lambda w: tau(pair, weights=w))(np.ones(500))],
        "data": [lambda: jax.jit(jax.grad(lambda x: tau(x, margins="soft")))(pair)],
    }[task]


def peer(task, kind):
    """The nearest that pyvinecopulib has. It takes no gaps and has no gradients."""
    import pyvinecopulib as pv

    options = {"num_threads": os.cpu_count()}
    if kind == "TLL":
        options |= {"family_set": [pv.BicopFamily.tll], "nonparametric_method": "quadratic"}

    def fit(x):
        if x.shape[1] == 2:
            return pv.Bicop.from_data(pv.to_pseudo_obs(x), controls=pv.FitControlsBicop(**options))
        return pv.Vinecop.from_data(pv.to_pseudo_obs(x), controls=pv.FitControlsVinecop(**options))

    def use(x):
        model = fit(x)
        draws = model.sample(DRAWS)
        if x.shape[1] == 2:
            return model.pdf(draws), model.tau
        return model.pdf(draws), [[pv.utils.wdm(a, b, "tau") for a in draws.T] for b in draws.T]

    def complete(dim):
        frame = survey(dim).dropna()
        return fit(np.stack([column.factorize(sort=True)[0] for _, column in frame.items()], 1))

    walks = np.random.default_rng(0).normal(size=(50, 300, 4)).cumsum(axis=2)
    return {
        "pair": [lambda: use(returns(2))],
        "vine": [lambda: use(returns(10)), lambda: use(returns(14))],
        "joint 7": [lambda: complete(7).sample(DRAWS)],
        "joint 20": [lambda: complete(20).sample(DRAWS)],
        "vmap": [lambda: [fit(x).tau for x in returns(2, 100 * 500).reshape(100, 500, 2)]],
        "replicate": [lambda: [fit(x).loglik() for x in walks]],
    }.get(task, [])


LABELS = {
    "pair": ["a pair: fit, draws, density, τ"],
    "vine": ["a vine of 10, the same", "then another table, of 14"],
    "joint 7": ["`Joint.fit` and draws: 7 mixed columns with gaps"],
    "joint 20": ["the same for 20 columns"],
    "vmap": ["100 pair fits under `jit(vmap)`"],
    "replicate": ["50 vine fits under `replicate`, d = 4"],
    "weights": ["the default pair's gradient in the weights, under `jit`"],
    "data": ["the same in the raw data"],
    "eager": ["the gradient in the weights, without `jit`"],
}


def _run(task, side):
    steps, wait = ours(task) if side == "ours" else peer(task, side), lambda result: result
    if side == "ours":
        from jax import block_until_ready as wait
    seconds = []
    for step in steps:
        start = time.perf_counter()
        wait(step())
        seconds.append(time.perf_counter() - start)
    return seconds


def _environment(package, cache=None):
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env["PYTHONPATH"] = str(Path(package).resolve())
    if cache:
        env["JAX_COMPILATION_CACHE_DIR"] = cache
        env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    return env


def measure(task, side="ours", package=ROOT, cache=None):
    """The seconds of each step, with jaxcop imported from the folder `package`."""
    env, command = _environment(package, cache), [sys.executable, "-P", __file__, task, side]
    return json.loads(subprocess.run(command, capture_output=True, check=True, env=env).stdout)


def from_a_cache(task):
    """`measure` in the second of two processes that share JAX's persistent cache."""
    with tempfile.TemporaryDirectory() as cache:
        measure(task, cache=cache)
        return measure(task, cache=cache)


def whole_command(arguments, package):
    """The seconds of one of the README's commands, installation apart, in a checkout."""
    start, env = time.perf_counter(), _environment(package)
    subprocess.run(
        [sys.executable, *arguments], capture_output=True, check=True, env=env, cwd=package
    )
    return time.perf_counter() - start


def _ours(now, before):
    return [f"{now:.1f} s", *([f"{before:.1f} s", f"{now / before:.2f}"] if before else [])]


def _header(first, baseline, *others):
    heads = [first, "jaxcop", *(["baseline", "share"] if baseline else []), *others]
    return f"| {' | '.join(heads)} |\n" + "|---" * len(heads) + "|"


def report(quick, baseline=None):
    """The table. `baseline` is a checkout of another commit, to be timed in the same run."""
    yield _header("first answer, float32", baseline, "cached", *(f"peer, {k}" for k in PEERS))
    for task, labels in list(LABELS.items())[: 1 if quick else None]:
        now, theirs = measure(task), [measure(task, kind) for kind in PEERS]
        before = measure(task, package=baseline) if baseline else [None] * len(now)
        others = [from_a_cache(task) if task in CACHED else None, *theirs]
        for k, label in enumerate(labels):
            cells = [f"{seconds[k]:.2g} s" if seconds else "" for seconds in others]
            yield f"| {label} | {' | '.join(_ours(now[k], before[k]) + cells)} |"


def report_commands(baseline=None):
    """The same for the README's two commands."""
    yield _header("the README's command", baseline)
    for label, arguments in COMMANDS.items():
        before = whole_command(arguments, baseline) if baseline else None
        yield f"| {label} | {' | '.join(_ours(whole_command(arguments, ROOT), before))} |"


if __name__ == "__main__":
    print(json.dumps(_run(*sys.argv[1:])))
