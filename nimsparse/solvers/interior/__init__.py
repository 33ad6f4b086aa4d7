"""The interior-point method, for problems that are small in one direction and hard."""
