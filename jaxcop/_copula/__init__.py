"""The interface of a copula, and the kinds that are built from bases or from other copulas."""
