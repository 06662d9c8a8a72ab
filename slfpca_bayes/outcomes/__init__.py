"""What a person's diary says of them, and what that says of an outcome."""
