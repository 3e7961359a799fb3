"""Public data sets, downloaded on first use.

Set the environment variable ``ENVEPI_DATA`` to a folder with the files to work offline.
"""

from envepi.data._datasets import barcelona, chicago, lombardy, london

__all__ = ["barcelona", "chicago", "lombardy", "london"]
