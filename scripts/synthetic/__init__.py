"""Synthetic players and archives, for scripts/make-heartbeats."""
