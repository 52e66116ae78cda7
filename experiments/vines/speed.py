"""Time a vine of 25 variables beside pyvinecopulib's TLL vine, in float64."""

import argparse
import time

import jax
import numpy as np
import pyvinecopulib as pv

import jaxcop as jc
from experiments.vines.laws import student


def seconds(fn, repeats=1):
    """The shortest of some calls, and the last one's result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(fn())
        times.append(time.perf_counter() - start)
    return min(times), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--points", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--threads", type=int, default=2, help="for the peer")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    draw, key = student(25).draw, jax.random.key(0)
    u = pv.to_pseudo_obs(draw(args.rows))
    controls = pv.FitControlsVinecop(family_set=[pv.families.tll], num_threads=args.threads)

    def compare(task, ours, theirs, repeats=2):
        first, result = seconds(ours)
        (own, _), (peer, other) = seconds(ours, repeats), seconds(theirs)
        print(f"| {task} | {first:.1f} | {own:.3f} | {peer:.3f} | {peer / own:.1f} |", flush=True)
        return result, other

    print(f"| task | first call, s | later, s | pyvinecopulib, s | ratio |\n{'|---' * 5}|")
    result, peer = compare(
        f"fit, {args.rows:,} rows",
        lambda: jc.fit(u, jc.Vine()),
        lambda: pv.Vinecop.from_data(u, controls=controls),
    )
    # A vine skips its independent edges, which the peer's has none of. So time one without any too.
    vines = {"": result.copula, ", `level=1`": jc.fit(u, jc.Vine(level=1)).copula}
    for n in args.points:
        points = draw(n)
        theirs = np.asfortranarray(points)
        tasks = {
            "logpdf": (
                lambda vine, points=points: vine.logpdf(points),
                lambda theirs=theirs: peer.logpdf(theirs, num_threads=args.threads),
            ),
            "sample": (
                lambda vine, n=n: vine.sample(key, n),
                lambda n=n: peer.sample(n, num_threads=args.threads),
            ),
        }
        for task, (ours, other) in tasks.items():
            for label, vine in vines.items():
                compare(f"{task}, {n:,} rows{label}", lambda f=ours, v=vine: f(v), other)
    print(f"\n{result.diagnostics['edges']} of 300 edges are dependent by default.")


if __name__ == "__main__":
    main()
