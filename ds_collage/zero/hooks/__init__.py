"""What we patch in DeepSpeed."""
