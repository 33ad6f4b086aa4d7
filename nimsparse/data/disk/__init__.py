"""Rows stored on disk, and the cache that holds them."""
