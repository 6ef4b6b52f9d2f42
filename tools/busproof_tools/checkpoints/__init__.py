"""A folder of checkpoints, and the replay that keeps it and starts from it."""
