"""What is wrong or doubtful about a table's rows and its design."""
