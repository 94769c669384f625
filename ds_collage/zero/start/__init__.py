"""From a config or a client's optimizer to a running engine."""
