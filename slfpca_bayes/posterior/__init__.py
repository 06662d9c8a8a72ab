"""What follows from draws."""
