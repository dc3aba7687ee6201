"""Arguments and flags that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option


def finite(value: float | None) -> float | None:
    if value is not None and not abs(value) < 1e12:
        raise BadParameter("it must be a finite number")
    return value


def positive(value: float | None) -> float | None:
    if value is not None and not 1e-9 < value < 1e12:
        raise BadParameter("it must be a finite number above 0")
    return value


SiteName = Annotated[
    str,
    Argument(
        metavar="SITE",
        help="A site file, or a bundled one: walk, star, radar, people, survey, robot, crowd, hall, warehouse, "
        "pallets, parts.",
    ),
]
LogPath = Annotated[
    Path, Argument(metavar="LOG", help="A table of readings (CSV or a spreadsheet), or a run's recording.mcap.")
]
Height = Annotated[
    float | None, Option(metavar="M", callback=finite, help="Of the targets. Default: the recording's, or 0.")
]
Starts = Annotated[Path | None, Option(metavar="FILE", help="Where targets start: target,x,y[,z].")]
Carrier = Annotated[
    float | None, Option(metavar="HZ", callback=positive, help="Default: the recording's, or 433.92e6.")
]
WaveSpeed = Annotated[float | None, Option(metavar="M/S", callback=positive, help="Default: that of light.")]
Spatial = Annotated[bool, Option("--3d", help="Track the height too. --height is then a first guess.")]
Models = Annotated[list[str] | None, Option("--model", metavar="MODULE:NAME", help="A kind of reading of your own.")]
BrokerUrl = Annotated[str | None, Option(metavar="URL", help="mqtt://HOST:PORT, or zmq://127.0.0.1:PORT.")]
Opens = Annotated[bool, Option("--open", help="Open the map in a browser.")]
Recording = Annotated[Path, Argument(metavar="RECORDING", help="A run's recording.mcap.")]
Output = Annotated[Path | None, Option("-o", "--output", metavar="FILE", help="Default: standard output.")]
