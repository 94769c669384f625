"""What our own commands need of DeepSpeed."""
