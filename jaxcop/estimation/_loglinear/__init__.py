"""Estimators that fit a smooth log density on hat functions."""
