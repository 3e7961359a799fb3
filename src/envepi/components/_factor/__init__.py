"""The parts of dynamic factor models: loadings, autoregressions and their sparse priors."""
