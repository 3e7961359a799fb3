"""What a fit of the convolution model says about exposure and risk."""
