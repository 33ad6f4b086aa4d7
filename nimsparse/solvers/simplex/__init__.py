"""The simplex method, for a loss with one kink on few columns."""
