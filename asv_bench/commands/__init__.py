"""One module a command: a `main`, and a docstring whose first line is its summary in the list."""
