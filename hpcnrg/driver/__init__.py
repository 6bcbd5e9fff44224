"""Runs the stages in order, with checkpoints and progress."""
