"""The version, apart from the package's root, which nothing inside it imports."""

__version__ = "0.3.0"
