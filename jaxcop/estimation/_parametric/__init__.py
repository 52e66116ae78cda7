"""The reference families as estimators, by maximum pseudo-likelihood."""
