"""A PyMC graph as a fast function of one vector."""
