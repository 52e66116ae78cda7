"""Using a fitted model: against TLL, against OpenTURNS, and against merely reading the points."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxcop as jc
from experiments.benchmark.cases import THREADS, cast, data, fit_tll, points
from experiments.benchmark.timing import compare

METHODS = ("pdf", "cdf", "hfunc1", "hinv1", "sample")


def call(copula, method, u, dtype):
    """The call as a user writes it, without jit, on points that are on the device."""
    copula = cast(copula, dtype)
    if method == "sample":
        return partial(copula.sample, jax.random.key(0), (len(u),))
    return partial(getattr(copula, method), jnp.asarray(u, dtype))


def jitted(fn, copula, u, dtype):
    return partial(jax.jit(fn), cast(copula, dtype), jnp.asarray(u, dtype))


def models():
    x = data(500)
    return {
        "default": jc.fit(x).copula,
        "Legendre(11)": jc.fit(x, jc.Series(jc.Legendre(11), order=None)).copula,
    }


def logpdf_with_gradient(copula, u):
    return jax.value_and_grad(lambda copula: copula.logpdf(u).sum())(copula)


def against_tll(n):
    u, tll, fitted = points(n), fit_tll(data(500)), models()
    by_column = np.asfortranarray(u)
    read = partial(jitted, lambda _, u: u[:, 0] + u[:, 1], fitted["default"], u)
    yield (floor := compare("floor: read the points, write a result", read))
    targets = {
        "default": ["≥ 8", "≥ 8", "≥ 10", "≥ 6", "≥ 6"],
        "Legendre(11)": ["≥ 4", "≥ 4", "≥ 4", "", "≥ 1.5"],
    }
    for name, copula in fitted.items():
        for method, target in zip(METHODS, targets[name], strict=True):
            argument = n if method == "sample" else by_column
            peer = partial(getattr(tll, method), argument, num_threads=THREADS)
            row = compare(
                f"{name}: {method}", partial(call, copula, method, u), peer, target=target
            )
            yield row._replace(note=f"{row.ours['float64'] / floor.ours['float64']:.0f} × floor")


def gradients(n):
    u = points(n)
    for name, copula in models().items():
        alone = call(copula, "logpdf", u, "float64")
        alone()
        both = partial(jitted, logpdf_with_gradient, copula, u)
        work = f"{name}: logpdf with its gradient"
        yield compare(work, both, alone, target="≥ 0.25", note="peer: our logpdf alone")


def against_openturns(n):
    import openturns as ot

    x, u, fewer = data(500), points(n), 20
    copula = jc.fit(x, jc.estimation.EmpiricalBernstein(10)).copula
    theirs, sample = ot.EmpiricalBernsteinCopula(ot.Sample(x), 10), ot.Sample(u[: n // fewer])
    peers = {
        "pdf": (lambda: theirs.computePDF(sample), "≥ 50"),
        "sample": (lambda: theirs.getSample(n // fewer), "≥ 2"),
    }
    for method, (peer, target) in peers.items():
        ours, note = (
            partial(call, copula, method, u),
            f"OpenTURNS, timed on 1/{fewer} of the points",
        )
        work = f"Bernstein(10): {method}"
        yield compare(work, ours, peer, target=target, note=note, peer_scale=fewer)


def against_torch(n):
    import torch
    from pyvinecopulib.torch import TorchTllBicop

    theirs, u = TorchTllBicop.from_data(np.asarray(jc.pseudo_obs(data(500)))), points(n)
    tensor = torch.tensor(u, requires_grad=True)

    def peer():
        return torch.autograd.grad(theirs.pdf(tensor).sum(), tensor)[0].cpu()

    def ours(copula, u):
        return jax.value_and_grad(lambda u: copula.pdf(u).sum())(u)

    work = "default: pdf with its gradient in the points"
    yield compare(work, partial(jitted, ours, models()["default"], u), peer, note="torch backend")
