"""Estimators that expand the density in an orthonormal series."""
