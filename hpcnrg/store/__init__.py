"""Files: checkpoints, stored PSFs and results."""
