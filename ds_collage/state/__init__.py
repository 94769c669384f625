"""What jobs with and without an engine share: shards, the norm, writes from outside, and saving and restoring."""
