"""From a table and the roles of its columns to an encoding and the rows of a fit."""
