"""Scans of one key or two. Each point is an ordinary run, in a folder of its own (docs/scans.md)."""
