"""The file format and its migrations. docs/saving.md describes it."""
