"""The one Gaussian core, on arrays. Every estimate, draw and forecast goes through it.

Visit j of subject i, whose rows have the basis matrix B_j, is

    y_j = B_j (M x_j + Σ_r m_jr A_r ξ_i + C ζ_j) + ε,    ξ, ζ ~ N(0, I),  ε ~ N(0, σ_ij² I).

The basis is the splines, then any row covariates. The multipliers m are 1, the time, and any visit
covariates with personal slopes. A subject's ζ may be correlated in time.

Shapes use I subjects, J visits in all, c basis functions, d design columns, r multipliers, g covariates
of the noise, p subject scores, q visit scores and D parameter draws.
"""
