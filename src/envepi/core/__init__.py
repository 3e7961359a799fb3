"""What every model is described with."""
