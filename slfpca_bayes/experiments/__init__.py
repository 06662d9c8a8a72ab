"""The simulation studies whose results the manual gives."""
