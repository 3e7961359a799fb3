"""One self-contained HTML page for any fit, and its tables as CSV files.

::

    page = report.make(fit, title="Heat in London", reference=14)
    page.save("report.html")
    page.save_tables("tables")
"""

from envepi.common.spreadsheet import write_csv
from envepi.report.assembly import Report, make

__all__ = ["Report", "make", "write_csv"]
