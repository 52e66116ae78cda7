"""Monte Carlo: replications across chunks and devices, and samples of lower variance."""

from jaxcop.montecarlo._replicate import Summary, replicate, summarize

__all__ = ["Summary", "replicate", "summarize"]
