"""Monte Carlo: replications across chunks and devices, and samples of lower variance."""

from jaxcop.montecarlo._replicate import Summary, replicate, summarize
from jaxcop.montecarlo._sampling import sample

__all__ = ["Summary", "replicate", "sample", "summarize"]
