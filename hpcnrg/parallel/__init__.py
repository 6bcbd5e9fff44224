"""Communicators, and the division of work between ranks."""
