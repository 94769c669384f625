"""What ds-collage needs from DeepSpeed, and what differs between its versions."""
