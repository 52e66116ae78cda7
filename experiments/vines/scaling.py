"""The time and the peak memory of one first fit, compilation included, in float64."""

import argparse
import resource
import sys
import time

import jax

import jaxcop as jc
from experiments.vines.laws import student


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--truncation", type=int)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    x = student(args.dim).draw(args.rows)
    start = time.perf_counter()
    result = jax.block_until_ready(jc.fit(x, jc.Vine(truncation=args.truncation)))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(f"{result}\n{seconds:.1f} s, {peak:.2f} GB")


if __name__ == "__main__":
    main()
