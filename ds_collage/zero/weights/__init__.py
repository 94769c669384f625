"""Reading and writing an engine's weights by parameter, and noticing when other code writes or moves them."""
