"""The autoregressive convolution: latent pollution fields that monitors read."""
