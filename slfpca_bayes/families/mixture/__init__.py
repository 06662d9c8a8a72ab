"""What the families share that add noise from a mixture of normals, and may then cut the sum into cells."""
