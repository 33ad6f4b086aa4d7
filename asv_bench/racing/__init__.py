"""The open race: many kinds of problem, each beside the peers that are strongest on it."""
