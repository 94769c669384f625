"""The version. The package's metadata, the start-up line, `doctor` and checkpoints all take it from here."""

__version__ = "1.1.0"
