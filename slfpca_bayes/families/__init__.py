"""What a row says about its latent value: one file a family, and what they share.

Every family adds noise to the latent value, from a mixture of normals, and then reports either the result
or the cell between two edges in which it fell.
"""
