"""Measuring time and memory, and printing the results."""
