"""Simulated data, with the truth that made them."""

from envepi.simulation._city import City, city
from envepi.simulation._counts import counts, leroux, standardize
from envepi.simulation._districts import Districts, districts
from envepi.simulation._factors import Region, region
from envepi.simulation._neighbourhoods import Neighbourhoods, neighbourhoods
from envepi.simulation._network import Network, network
from envepi.simulation._surfaces import TrueSurface, complex, heat, plane, temp

__all__ = [
    "City",
    "Districts",
    "Neighbourhoods",
    "Network",
    "Region",
    "TrueSurface",
    "city",
    "complex",
    "counts",
    "districts",
    "heat",
    "leroux",
    "neighbourhoods",
    "network",
    "plane",
    "region",
    "standardize",
    "temp",
]
