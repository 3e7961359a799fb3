"""Public data sets, downloaded on first use.

Set the environment variable ``ENVEPI_DATA`` to a folder with the files to work offline.
"""

from envepi.data._datasets import chicago, london

__all__ = ["chicago", "london"]
