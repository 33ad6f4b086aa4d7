"""Comparisons with other solvers: the problems, the peers, and timing at equal accuracy."""
