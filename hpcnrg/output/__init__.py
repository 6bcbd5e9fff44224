"""Summaries, pictures and files for other programs."""
