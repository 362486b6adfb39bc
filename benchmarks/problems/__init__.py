"""The problems, each with its data and its start."""
