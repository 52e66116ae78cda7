"""What needs a process of its own: import time, first calls and peak memory.

`python -m experiments.benchmark.processes NAME` runs one job and prints its figures as JSON.
"""

import json
import resource
import subprocess
import sys
import time


def _timed(fn):
    import jax

    start = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - start


def _jobs(jc, scale):
    """For each job, a function that sets it up and returns the call to time."""
    import jax
    import numpy as np

    def normal(n, d=2):
        x = np.random.default_rng(0).normal(size=(int(n), d))
        x[:, 1:] += x[:, :1]
        return x

    def fit(n, estimator=None, d=2):
        x = normal(n, d)
        return lambda: jc.fit(x, estimator)

    def evaluate(basis, method):
        copula = jc.from_matrix(np.diag(0.1 ** np.arange(basis.size)), basis, check=False)
        if method == "sample":
            return lambda: copula.sample(jax.random.key(0), (int(1e6 * scale),))
        u = np.random.default_rng(0).random((int(1e6 * scale), 2))
        return lambda: getattr(copula, method)(u)

    def study(replications):
        from experiments.benchmark.cases import RAW_SERIES, study

        return study(RAW_SERIES, int(replications))

    def many_sizes():
        samples = [normal(n) for n in range(100, 100 + int(5000 * scale), 50)]
        return lambda: [jc.fit(x).copula.logpdf(jc.pseudo_obs(x)) for x in samples]

    hats, legendre = jc.LogSpline().basis, jc.Legendre(11)
    return {
        "default: pdf, 10⁶ points": lambda: evaluate(hats, "pdf"),
        "default: sample, 10⁶ points": lambda: evaluate(hats, "sample"),
        "Legendre(11): pdf, 10⁶ points": lambda: evaluate(legendre, "pdf"),
        "Legendre(11): sample, 10⁶ points": lambda: evaluate(legendre, "sample"),
        "default fit, n = 500": lambda: fit(500),
        "Series(Legendre(21)), n = 500": lambda: fit(500, jc.Series(jc.Legendre(21))),
        "Series(Legendre(21)), n = 10⁷": lambda: fit(1e7 * scale, jc.Series(jc.Legendre(21))),
        "Series(Legendre(11)), d = 3, n = 10⁵, raw": lambda: fit(
            1e5 * scale, jc.Series(legendre, valid=False), d=3
        ),
        "Series(Legendre(11)), d = 3, n = 10⁵, projected": lambda: fit(
            1e5 * scale, jc.Series(legendre), d=3
        ),
        "10⁴ replications, raw series": lambda: study(1e4 * scale),
        "10⁵ replications, raw series": lambda: study(1e5 * scale),
        "default fit and logpdf at 100 sample sizes up to 5,000": many_sizes,
    }


def _run_job(name, scale):
    import jax

    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    import jaxcop as jc

    imported = time.perf_counter() - start
    fn = _jobs(jc, scale)[name]()
    first, second = _timed(fn), _timed(fn)
    return {"import": imported, "first": first, "second": second, "peak": _peak_bytes()}


def _peak_bytes():
    # On Linux, getrusage would include the peak of the process that started this one.
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def report(quick):
    import jaxcop as jc
    from experiments.benchmark.timing import duration

    yield "| in a new process, float64 | first call | second call | peak memory |"
    yield "|---|---|---|---|"
    imports = []
    for name in list(_jobs(jc, 1))[: 1 if quick else None]:
        command = [sys.executable, "-m", __name__, name, "0.01" if quick else "1"]
        job = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        imports.append(job["import"])
        times = " | ".join(duration(job[key]) for key in ("first", "second"))
        yield f"| {name} | {times} | {job['peak'] / 1e9:.2f} GB |"
    yield f"\n`import jaxcop` adds {duration(sorted(imports)[len(imports) // 2])} to JAX's own."


if __name__ == "__main__":
    print(json.dumps(_run_job(sys.argv[1], float(sys.argv[2]))))
