"""The hyperparameters' weights and prior, compiled for the samplers. Laplace needs no compiler."""

from envepi.core.hyperparameter_space import evaluate
from envepi.numerics.jit import compiled

# Over in a moment: handing the interpreter to another chain would cost more.
evaluate_hypers = compiled(evaluate, nogil=False)
