"""The two-level Gaussian model on arrays. Every estimate, draw and forecast goes through it.

Visit j of subject i, with basis matrix B_j, is

    y_j = B_j (M x_j + (A₀ + T_j A₁) ξ_i + C ζ_j) + ε,    ξ, ζ ~ N(0, I),  ε ~ N(0, σ_i² I).

Shapes use I subjects, J visits in all, c basis functions, d design columns, p subject components,
q visit components and D parameter draws.
"""
