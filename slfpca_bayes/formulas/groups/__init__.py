"""Random terms: which groups there are, and what differs between them."""
