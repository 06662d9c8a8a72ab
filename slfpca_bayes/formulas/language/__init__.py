"""What a formula may say, and how its terms become columns."""
