"""Hamiltonian Monte Carlo for coefficients that vary over areas and times."""
