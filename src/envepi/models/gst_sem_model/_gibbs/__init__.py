"""The blocked Gibbs sampler of a dynamic factor model."""
