"""``models.sdglmc``: its builder, and its Hamiltonian sampler."""
