"""Stopping tests, and what a converged point is worth."""
