"""Public data sets, downloaded on first use.

Set the environment variable ``ENVEPI_DATA`` to a folder with the files to work offline.
"""

from envepi.data._datasets import barcelona, chicago, lombardy, london
from envepi.data._monitor_datasets import apulia, london_boroughs

__all__ = ["apulia", "barcelona", "chicago", "lombardy", "london", "london_boroughs"]
