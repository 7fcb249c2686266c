"""Choosing an estimator's settings on held-out rows."""
