"""Slow statistical checks, kept out of the quick suite. Run them with `make study`."""
