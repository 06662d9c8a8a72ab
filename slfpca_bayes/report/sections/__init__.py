"""What each part of the report says, with the figures that stand beside it."""
