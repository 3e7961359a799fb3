"""The Gibbs sampler of the convolution model, with or without feedback from the outcomes."""
