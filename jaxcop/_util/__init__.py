"""Numerical tools that know nothing about copulas."""
