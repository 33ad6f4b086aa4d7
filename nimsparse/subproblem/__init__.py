"""Minimise a quadratic plus the penalty on the dense block."""
