"""What becomes `engine.optimizer`: the step, the gradient norm, the state dict, and a class for each stage."""
