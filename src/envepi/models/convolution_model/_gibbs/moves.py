"""The Hamiltonian step, as the blocks of this sampler take it."""

from functools import partial

import numpy as np

from envepi.numerics.hamiltonian import hamiltonian_step

# The largest angle of one step.
QUARTER = np.pi / 2

# It turns past an independent draw: overshooting offsets the drag between blocks that take turns.
hamiltonian_move = partial(hamiltonian_step, turn=2.15, most_steps=48)
