"""Named, complete lists of stages and settings."""
