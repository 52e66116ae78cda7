"""Estimators that count the ranks in cells."""
