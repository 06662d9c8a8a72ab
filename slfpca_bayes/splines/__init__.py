"""The basis, its penalties, and the per-visit statistics."""
