"""The names that `netsid` itself offers."""

from netsid.analysis import AnalysisOptions, analyze
from netsid.api import Result, identify, write_report
from netsid.arguments import combine
from netsid.comparing import compare
from netsid.data.dataset import Dataset
from netsid.errors import IdentificationError, InputError, LimitError, NetsidError
from netsid.findings import Finding
from netsid.model import Model
from netsid.monitoring import CheckOptions
from netsid.monitoring.online.results import MonitorOptions
from netsid.options import Neighborhood, Options, Reach
from netsid.plant.description import Layout, Plant, Subsystem
from netsid.reading import ReadLimits, ReadOptions, read, read_plant, write_csv
from netsid.simulation import Simulation, identify_simulated, simulate

__all__ = [
    "AnalysisOptions",
    "CheckOptions",
    "Dataset",
    "Finding",
    "IdentificationError",
    "InputError",
    "Layout",
    "LimitError",
    "Model",
    "MonitorOptions",
    "Neighborhood",
    "NetsidError",
    "Options",
    "Plant",
    "Reach",
    "ReadLimits",
    "ReadOptions",
    "Result",
    "Simulation",
    "Subsystem",
    "analyze",
    "combine",
    "compare",
    "identify",
    "identify_simulated",
    "read",
    "read_plant",
    "simulate",
    "write_csv",
    "write_report",
]
