"""The Gibbs updates as PyMC step methods, for ``pm.sample(step=...)``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from envepi.common.messages import first_few
from envepi.components.var.autoregression import autoregressions
from envepi.core.spec import refusal_of, spec_of
from envepi.models.gst_sem_model.engine import FactorEngine

type Point = dict[str, np.ndarray]


class _Step(BlockedStep):
    """Translates between PyMC's point and the variables on their own scales."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # PyMC would take a first argument for a list of variables.
        step = object.__new__(cls)
        step.stats_dtypes = [{}]
        step.stats_dtypes_shapes = {}
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def _bind(
        self, model: pm.Model, names: Sequence[str], others: dict[str, Any], rng: Any
    ) -> None:
        """Update ``names``, and read the model's free variables and some ``others``."""
        self.vars = [model.rvs_to_values[model[n]] for n in names]
        self.rng = get_random_generator(rng)
        wanted = {rv.name: rv for rv in model.free_RVs} | others
        options: dict[str, Any] = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        outputs = model.replace_rvs_by_values(list(wanted.values()))
        self._backward = pytensor.function(model.value_vars, outputs, **options)
        self._inputs = [v.name for v in model.value_vars]
        self._outputs = list(wanted)

        own = {rv: rv.type() for rv in model.free_RVs}
        outputs = []
        for rv in (model[name] for name in names):
            transform = model.rvs_to_transforms[rv]
            value = own[rv] if transform is None else transform.forward(own[rv], *rv.owner.inputs)
            outputs.append(graph_replace(value, own, strict=False))
        self._forward = pytensor.function(list(own.values()), outputs, **options)

    def _read(self, point: Point) -> Point:
        values = self._backward(*(point[name] for name in self._inputs))
        return dict(zip(self._outputs, values, strict=True))

    def _written(self, point: Point, values: Point) -> tuple[Point, list[dict[str, Any]]]:
        new = self._forward(*(values[name] for name in self._outputs[: len(self._inputs)]))
        return point | {v.name: np.array(x) for v, x in zip(self.vars, new, strict=True)}, [{}]


class FactorStep(_Step):
    """The whole sweep of ``method="gibbs"``, for a model from :func:`envepi.models.gst_sem`.

    ``pm.sample(step=FactorStep(model), model=model)``. The draws are as the chains made them:
    :func:`envepi.fit` also settles their signs, order and rotation, and judges them.

    Parameters
    ----------
    model
        The model. By default, the one that is open.
    rng
        The random generator, or a seed for one.
    """

    name = "factor_gibbs"

    def __init__(self, model: pm.Model | None = None, *, rng: Any = None) -> None:
        model = pm.modelcontext(model)
        engine = spec_of(model).engine
        if not isinstance(engine, FactorEngine):
            raise ValueError("FactorStep needs a model from envepi.models.gst_sem.")
        if (reason := refusal_of(engine, model, "gibbs")) is not None:
            raise ValueError(
                f"FactorStep cannot sample this model, because {reason}. Use method='nuts'."
            )
        self._system = engine.system
        self._bind(model, [rv.name for rv in model.free_RVs], {}, rng)
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a new chain. PyMC calls this before each.

        Parameters
        ----------
        rng
            The chain's random generator.
        tune, draws
            The numbers of sweeps for tuning, and to keep.
        """
        from envepi.models.gst_sem_model._gibbs.chain import Chain

        super().setup_chain(rng, tune, draws)
        self._chain = Chain(self._system, self.rng)
        self._warm_up = tune
        self._last: Point | None = None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one sweep over all the model's variables.

        Parameters
        ----------
        point
            The current value of each of the model's variables, as PyMC passes it.

        Returns
        -------
        The new point, and the sampler's statistics.
        """
        last = self._last
        if last is None or not all(np.array_equal(point[k], last[k]) for k in self._inputs):
            self._chain.read(self._read(point))
        self._chain.step(tuning=self._chain.sweeps < self._warm_up)
        result = self._written(point, self._chain.variables())
        self._last = result[0]
        return result


class SelectionStep(_Step):
    """Gibbs updates for the coefficients of one :func:`envepi.components.autoregression`.

    It draws the spike-and-slab indicators with the coefficients integrated out, and then the
    coefficients from their normal conditional. PyMC assigns the model's other variables, such as
    observed series' levels and covariance, to its own steps. Nothing but the autoregression may
    depend on the coefficients.

    Parameters
    ----------
    name
        The autoregression's name.
    model
        The model. By default, the one that is open.
    rng
        The random generator, or a seed for one.
    """

    name = "selection_gibbs"

    def __init__(self, name: str, model: pm.Model | None = None, *, rng: Any = None) -> None:
        from envepi.models.gst_sem_model._gibbs.dynamics import Dynamics

        model = pm.modelcontext(model)
        if name not in (known := autoregressions(model)):
            raise ValueError(
                f"The model has no autoregression {name!r}. It has: {first_few(known) or 'none'}."
            )
        spec = known[name]
        inputs = spec.inputs
        first = 0 if spec.driven is None else spec.driven.errors.shape[2]
        shape = first + spec.size, spec.reach + 1, first + spec.size
        self._dynamics = Dynamics(shape, spec.blocks(first), spec.lead)
        names = [selection.name for selection, _ in self._dynamics.blocks]
        if not names:
            raise ValueError(f"{name} has no coefficients: it has no lags and no inputs.")
        coefficients = {model[own] for own in names}
        for user in (*model.basic_RVs, *model.potentials):
            stops = [rv for rv in model.basic_RVs if rv is not user]
            parents = set(ancestors([user], blockers=stops)) - {user}
            if user.name != name and parents & coefficients:
                raise ValueError(
                    f"{user.name} depends on the coefficients of {name} too, which SelectionStep "
                    "cannot see. Leave them to NUTS."
                )
        both = model[name] if inputs is None else pm.math.concatenate([inputs, model[name]], axis=1)
        others = {"::series": both}
        if (innovations := spec.innovations) is not None:
            centres = np.concatenate([innovations.input_centre, innovations.centre])
            others["::series"] = both - centres
            others["::level"] = innovations.level - innovations.centre
            others["::root"] = innovations.root
        self._bind(model, names, others, rng)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Draw the autoregression's coefficients, given all else.

        Parameters
        ----------
        point
            The current value of each of the model's variables, as PyMC passes it.

        Returns
        -------
        The new point, and the sampler's statistics.
        """
        from envepi.models.gst_sem_model._gibbs.moves import Sweep

        values = self._read(point)
        dynamics = self._dynamics
        sweep = Sweep(self.rng)
        dynamics.read(values)
        if "::root" in values:
            inverse = np.linalg.inv(values["::root"])
            precision = inverse.T @ inverse
            dynamics.draw_correlated(values["::series"], values["::level"], precision, sweep)
        else:
            dynamics.draw(dynamics.gram(values["::series"]), dynamics.choices(sweep), sweep)
        return self._written(point, values | dynamics.variables())
