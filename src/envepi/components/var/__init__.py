"""Vector autoregressions, of latent or observed series."""
