"""Penalties and constraint sets."""
