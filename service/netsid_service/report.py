"""Where the first release had the report. Programs that import it from here keep working."""

from netsid.report.page import render

__all__ = ["render"]
