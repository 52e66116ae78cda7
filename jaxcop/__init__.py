"""Copulas defined by a basis and a matrix."""
