"""Multipoint NRG."""
