"""Where the public data sets come from, and fetching their files."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from envepi.common.caches import can_write, temporary_cache


@dataclass(frozen=True)
class Source:
    """The address of a folder that never changes, and the SHA-256 of each file wanted from it."""

    url: str
    files: Mapping[str, str]


# The seconds to wait before each further attempt at a download.
_WAITS = (1, 3, 9)
# The answers by which a server says that it may do better later.
_PASSING = (408, 425, 429, 500, 502, 503, 504)

_GITHUB = "https://raw.githubusercontent.com"

# To add a data set, list it here, write its loader in panel_datasets.py or monitor_datasets.py, and
# export that from envepi.datasets. The key is its folder, in the cache and under ENVEPI_DATA.
SOURCES = {
    "london": Source(
        f"{_GITHUB}/gasparrini/CTS-smallarea/ec37a627611547e1ea81ce2df329dd072a63d349/data/",
        {
            "lndlsoaimd.csv": "497692fed620695b77f142b59cf986f440948baa2a26033b807e036a8de8138e",
            "lndmsoadeath.csv": "07a2197604947cc24c4768f2de8d2d64595ea0594e9d6c37c0bb828bfb9994ef",
            "lndmsoashp.zip": "2fb71a070a67bbb4352533d59e290e4f0119df07224c743ef27735d4bd14760d",
            "lndtmaxgrid.nc": "72fa2d7d89935501b9c73eb1b0905091046a67064acc01a5fc855f66e8a93c2d",
            "lndtmingrid.nc": "9db4689bd93ae180c1ccac0e2dea3a868baafa1547df708372ad1a4edffee54b",
            "lookup.csv": "28c288c4267fcba6cbd7c7e3e17b20b8040eef92c29f81a97760a64e97a965ed",
        },
    ),
    "london_ages": Source(
        f"{_GITHUB}/gasparrini/2019_vicedo-cabrera_Epidem_Rcodedata/"
        "313606cd0fbeec3cd52e72cd4fd5956faece9c48/",
        {"lndn_obs.csv": "9133393737710d5a666b41da41526fc5f9c9a153178047624190ebb6199f6e52"},
    ),
    "chicago": Source(
        f"{_GITHUB}/cran/dlnm/81ea8e8cc73d01bb43e0c5e4318348f15b0bdc01/data/",
        {"chicagoNMMAPS.rda": "8218f662cfd3bc8263e2c6001f2df668b0beb980ef1082a1d5af18a501dbb07f"},
    ),
    "apulia": Source(
        f"{_GITHUB}/czaccard/STDGLM/1caf3030d4130c8f93333b439356aba49b29cd90/data/",
        {"ApuliaAQ.rda": "474820d0ce85724f8f9b70f6a2a66598625baf30e1ce576fb384e971ff1d2c68"},
    ),
    "lombardy": Source(
        f"{_GITHUB}/czaccard/SDGLMC/954952fe3f6380cc1862f6c698caa533b8bb97a8/",
        {
            "Wcont.csv": "d2fa43386394c84da35d1d8c6a8efdd58fa4fde4c2d64696805f3f66b0324f8f",
            "centroids.csv": "62ce901c09591b8db77b2df5bbf2e050c16e36f326ea9765753f521c30068de0",
            "example_dataset.RData": (
                "842460ad5a208d4499042f06e1d8f5c8ce21e7c84dc9823624c65ea70ee99e86"
            ),
            "offset.csv": "70528626e649940b71d01d14bcc27515fa9348b57ab379bf288068079257473b",
        },
    ),
    "glasgow": Source(
        f"{_GITHUB}/cran/CARBayesdata/07b0d6e86a2a5bcbbc4701bc4a620f54a596eef5/data/",
        {
            "GGHB.IZ.rda": "c614b012a4b961fbaf19911ef1f57f44fb1c66e096d2226a5e4b0e0cbf737a61",
            "pollutionhealthdata.rda": (
                "225db16f45eab1ae87c8f0ba8b327040b2ce274d16570e65181ff047c3f86fe6"
            ),
        },
    ),
    "barcelona": Source(
        f"{_GITHUB}/marcosqz/sbdlnm_smallarea_casestudy/"
        "184899928a6590f2837963761babd36d7bb5ca1a/input/",
        {
            "shapefile_bcn.dbf": "195f18150f58317f66d4336f51f18c41a2a4568c7de93a2702c2e3b00df0d98f",
            "shapefile_bcn.prj": "3310a13a2197b3dea683734e1736d779f70f49bb7dd36ca8d1c7450f6ca3e33e",
            "shapefile_bcn.shp": "0e5b5cb9286f353d81eed368cb4e6858cfe7bc2efeee6e4a800c9e9eef88b7a4",
            "shapefile_bcn.shx": "2464df85011dcd0d2efd7c2edab3569d12a9b1954b4173fc715845cac9f9e97c",
        },
    ),
}


def fetch(name: str) -> Path:
    """The folder that holds a data set's verified files, downloading those not yet cached."""
    import pooch

    source = SOURCES[name]
    if root := os.environ.get("ENVEPI_DATA"):
        folder = Path(root).expanduser() / name
        for file, checksum in source.files.items():
            advice = f"Save {source.url}{file} there, or unset ENVEPI_DATA to have it downloaded."
            if not (folder / file).is_file():
                raise FileNotFoundError(f"ENVEPI_DATA is set, but {folder} has no {file}. {advice}")
            if pooch.file_hash(str(folder / file)) != checksum:
                raise ValueError(f"The checksum of {folder / file} is not as published. {advice}")
        return folder

    folder = Path(pooch.os_cache("envepi")) / name
    if not all(os.path.isfile(folder / file) for file in source.files) and not can_write(folder):
        folder = temporary_cache() / name
    for file, checksum in source.files.items():
        url = source.url + file
        try:
            _download(url, checksum, folder / file)
        except ValueError as error:
            raise ValueError(
                f"The file from {url} has the wrong checksum, and was discarded. A proxy or a "
                "login page may have answered in its place; try again on another network."
            ) from error
        except OSError as error:
            raise ConnectionError(
                f"Could not download {url} into {folder} ({_cause(error)}). If you are "
                f"offline, fetch {', '.join(source.files)} from {source.url} elsewhere, put them "
                f"in a folder named {name!r}, and set ENVEPI_DATA to the folder above it."
            ) from error
    return folder


def read_rda_table(path: Path) -> pd.DataFrame:
    """The data frame that an R package's file is named after, with dates as days since 1970."""
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": lambda days, _: days}
    return rdata.read_rda(path, constructor_dict=classes)[path.stem].rename(columns=str)


def read_london_deaths(folder: Path) -> pd.DataFrame:
    """London's deaths by ``msoa`` and ``date``, with the ``borough``. Zeros are left out."""
    names = {"MSOA Code": "msoa", "0-74": "deaths_0_74", "75+": "deaths_75plus"}
    deaths = pd.read_csv(folder / "lndmsoadeath.csv").rename(columns=names)
    deaths["date"] = pd.to_datetime(deaths[["Year", "Month", "Day"]])
    deaths["borough"] = deaths["MSOA Name"].str.replace(r"\s+\d+$", "", regex=True)
    return deaths


def _download(url: str, checksum: str, path: Path) -> None:
    """Fetch a file unless it is there, and try again after a failure that may pass."""
    import pooch

    for wait in (*_WAITS, None):
        try:
            pooch.retrieve(url, f"sha256:{checksum}", path.name, path.parent, progressbar=True)
            return
        except (OSError, ValueError) as error:
            response = getattr(error, "response", None)
            refused = response is not None and response.status_code not in _PASSING
            # Errors of the disk have a number, and those of the network have none.
            if refused or getattr(error, "errno", None) or wait is None:
                raise
            time.sleep(wait)


def _cause(error: OSError) -> str:
    response = getattr(error, "response", None)
    if response is not None:
        return f"HTTP {response.status_code} {response.reason}".strip()
    return error.strerror or type(error).__name__
