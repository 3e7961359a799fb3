"""``models.convolution``: its builders, its Gibbs sampler and its effects."""
