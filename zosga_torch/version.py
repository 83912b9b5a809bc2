"""The release, apart from the package's public names, so that any module may import it."""

__version__ = "0.5.0"
