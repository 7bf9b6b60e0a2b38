"""From a user's files or a hub data set to batches of tokens."""
