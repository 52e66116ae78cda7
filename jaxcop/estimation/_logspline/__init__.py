"""LogSpline: a log-linear model for the binned ranks of two variables."""
