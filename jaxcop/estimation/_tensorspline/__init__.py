"""TensorSpline: a table with the moments of three to eight variables."""
