"""The engine for sums of Gaussian terms: Laplace, and NUTS in coordinates from its mode."""
