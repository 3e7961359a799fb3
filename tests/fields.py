"""A tiny network, and the convolution model written out densely from the paper's equations."""

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist

from envepi import Monitors, Panel, simulation
from envepi.components.convolution.pollutant import PollutionField
from envepi.core.spec import spec_of
from envepi.models.convolution_model.health import Health

# The paper's kernel: its length along the angle, that over the length across, and the angle.
LENGTH, RATIO, ANGLE = 70.0, 1.6, 25.0
FIXED = {
    "pm10.persistence": 0.75,
    "pm10.kernel.scale": LENGTH / RATIO**0.5,
    "pm10.kernel.stretch_east": RATIO ** np.cos(np.radians(2 * ANGLE)),
    "pm10.kernel.stretch_northeast": RATIO ** np.sin(np.radians(2 * ANGLE)),
    "pm10.innovation.range": 80.0,
    "pm10.innovation.sigma": 6.0,
    "pm10.noise.sigma": 4.0,
    "pm10.level.sigma": 3.0,
    "pm10.level.range": 50.0,
    "pm10.level.local": 0.3,
}


def fields_in(model):
    return {field.pollutant: field for field in spec_of(model).blocks_of(PollutionField)}


def stages_in(model):
    return {stage.data.formula.outcome: stage for stage in spec_of(model).blocks_of(Health)}


def with_frame(monitors, frame):
    return Monitors(frame, time="date", site="site", coords=("x", "y"), crs=monitors.crs)


def tiny(sites=5, days=12, areas=3, seed=3, **options):
    """Two seasons of these many days, with gaps, a day without any reading, and a covariate."""
    options = {"missing": 0.15, "log_rr": [0.02, 0.01]} | options
    made = simulation.network(seed=seed, areas=areas, sites=sites, days=2 * days, **options)

    def apart(frame):
        day = (frame["date"] - frame["date"].min()).dt.days
        return frame.assign(date=frame["date"] + pd.to_timedelta(100 * (day >= days), "D")), day

    frame, day = apart(made.monitors.frame)
    frame["wind"] = np.random.default_rng(seed).gamma(3, size=len(frame))
    table = apart(made.panel.frame)[0]
    panel = Panel(table, time="date", area="area", geography=made.panel.geography)
    return panel, with_frame(made.monitors, frame[day != 4])


def paper_kernel(points, sites, length=LENGTH, ratio=RATIO, angle=ANGLE):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    m = np.array([[cos, sin], [-ratio * sin, ratio * cos]])
    h = points[:, None] - sites
    return np.exp(-np.einsum("psi,ij,psj->ps", h, m.T @ m / length**2, h))


def propagator(support, persistence=FIXED["pm10.persistence"]):
    """And the persistence between the sites: the mean of its diagonal over the map."""
    rows = paper_kernel(support.sites, support.sites) * support.sizes
    rows *= persistence / rows.sum(axis=1, keepdims=True)
    return rows, np.average(rows.diagonal(), weights=support.sizes)


def covariance(support, steps, points, values=FIXED, means=None):
    """Of the field at each step × (the sites, then the points), or at ``means`` of those.

    Steps more than 50 apart are in different seasons, and independent.
    """
    everywhere, sites = np.vstack([support.sites, points]), len(support.sites)
    q = np.exp(-cdist(everywhere, everywhere) / values["pm10.innovation.range"])
    own, memory = propagator(support, values["pm10.persistence"])
    kriging, g = np.linalg.solve(q[:sites, :sites], q[:sites, sites:]).T, memory * np.eye(len(q))
    g[:, :sites] = np.vstack([own, kriging @ own - memory * kriging])
    p = linalg.solve_discrete_lyapunov(g, values["pm10.innovation.sigma"] ** 2 * q)
    lagged = [p]
    for _ in range(50):
        lagged.append(g @ lagged[-1])
    if means is not None:
        lagged = [means @ block @ means.T for block in lagged]

    def block(lag):
        return 0 * lagged[0] if abs(lag) > 50 else lagged[lag] if lag >= 0 else lagged[-lag].T

    return np.block([[block(t - s) for s in steps] for t in steps])


def level_covariance(support, points, values=FIXED):
    """The points have no lasting offset of their own."""
    everywhere, local = np.vstack([support.sites, points]), values["pm10.level.local"]
    smooth = np.exp(-cdist(everywhere, everywhere) / values["pm10.level.range"])
    own = np.diag(np.arange(len(everywhere)) < len(support.sites))
    return values["pm10.level.sigma"] ** 2 * ((1 - local) * smooth + local * own)


def conditional(covariance, rows, noise, observed):
    """The mean and covariance of a centred normal, given ``rows`` times it plus noise."""
    gain = linalg.solve(rows @ covariance @ rows.T + np.diag(noise), rows @ covariance).T
    return gain @ observed, covariance - gain @ rows @ covariance
