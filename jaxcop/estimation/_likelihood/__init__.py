"""Estimators that maximise a penalised likelihood by L-BFGS."""
