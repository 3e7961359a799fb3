"""Tables of areas by time, readings at monitors, and the maps that go with them."""

from envepi.data._geography import Geography
from envepi.data._grid import area_average
from envepi.data._monitors import Monitors
from envepi.data._panel import Panel
from envepi.data._readers import read_monitors, read_panel, read_table
from envepi.data._standardisation import expected_counts
from envepi.data.maps import as_geography
from envepi.data.times import Step

__all__ = [
    "Geography",
    "Monitors",
    "Panel",
    "Step",
    "area_average",
    "as_geography",
    "expected_counts",
    "read_monitors",
    "read_panel",
    "read_table",
]
