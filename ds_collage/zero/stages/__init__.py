"""For each stage: where shards and gradients lie, and how weights are published."""
