"""The work behind each command. `cli.py` holds only their flags, so that it starts quickly."""
