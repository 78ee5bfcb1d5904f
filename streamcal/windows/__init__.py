"""Arrow in, checked arrays out: sources, the decoder and its reasons for rejection, and writers."""

from streamcal.windows.batches import as_batches
from streamcal.windows.checks import Purpose, RateConverter
from streamcal.windows.decoder import Decoded, Decoder, Group
from streamcal.windows.lists import list_column
from streamcal.windows.reasons import Reason, advice
from streamcal.windows.search import each_batch, find_sources, names, total_rows
from streamcal.windows.sources import Piece, Source
from streamcal.windows.writer import TableWriter

__all__ = [
    "Decoded",
    "Decoder",
    "Group",
    "Piece",
    "Purpose",
    "RateConverter",
    "Reason",
    "Source",
    "TableWriter",
    "advice",
    "as_batches",
    "each_batch",
    "find_sources",
    "list_column",
    "names",
    "total_rows",
]
