"""Changing a factorization, and streaming rows."""
