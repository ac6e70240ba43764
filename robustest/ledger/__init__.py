"""The replication ledger: what the sources print, beside what this library computes."""

from ._entries import Correction, Row, quoted
from ._sources import corrections, rows

__all__ = ["Correction", "Row", "corrections", "quoted", "rows"]
