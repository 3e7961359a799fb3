"""The autoregressive convolution: latent pollution fields, and health regressed on them."""
