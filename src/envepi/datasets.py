"""Public data sets, downloaded on first use.

Set the environment variable ``ENVEPI_DATA`` to a folder with the files to work offline.
"""

from envepi.data.monitor_datasets import apulia, london_boroughs
from envepi.data.panel_datasets import barcelona, chicago, glasgow, lombardy, london, london_ages

__all__ = [
    "apulia",
    "barcelona",
    "chicago",
    "glasgow",
    "lombardy",
    "london",
    "london_ages",
    "london_boroughs",
]
