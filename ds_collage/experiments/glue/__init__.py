"""`ds-collage glue`: fine-tuning on the paper's eight GLUE tasks."""
