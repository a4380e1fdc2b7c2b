"""The version, which the build reads too."""

__version__ = "0.5.0"
