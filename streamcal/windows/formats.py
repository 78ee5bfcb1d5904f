"""Tell a file's format from its first bytes."""

import codecs
from typing import Literal

from streamcal.errors import StreamcalError

Format = Literal["parquet", "ipc-file", "ipc-stream", "fits", "votable", "ecsv", "empty"]

HEAD_BYTES = 8
STREAM_MARKER = b"\xff\xff\xff\xff"

_COMPRESSED = (
    "is compressed or archived. Unpack it first, or pipe it in, as in `zcat FILE | streamcal run -`."
)
_ASTRONOMY: dict[bytes, Format] = {
    b"SIMPLE": "fits",
    b"<?xml": "votable",
    b"<VOTA": "votable",
    b"# %EC": "ecsv",
}
_FOREIGN = {
    b"\x89HDF": "is HDF5. Read it in Python, and give the arrays to streamcal.Calibrator or write Parquet.",
    b"\x93NUMPY": "is a NumPy file. Load it in Python, and give the arrays to streamcal.Calibrator.",
    b"FEA1": "is Feather version 1, which has no lists. Write it again as Feather version 2, or Parquet.",
    b"PARE": "is encrypted Parquet. Decrypt it first.",
    **dict.fromkeys([b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04"], _COMPRESSED),
}


def detect(head: bytes, name: str) -> Format:
    """The format that starts with these HEAD_BYTES, or an error that points to the right way in."""
    if not head:
        return "empty"
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"ARROW1"):
        return "ipc-file"
    if starts_stream(head):
        return "ipc-stream"
    for magic, form in _ASTRONOMY.items():
        if head.removeprefix(codecs.BOM_UTF8).startswith(magic):
            return form
    for magic, verdict in _FOREIGN.items():
        if head.startswith(magic):
            raise StreamcalError(f"{name} {verdict}")
    if head.startswith((b"\xff\xfe", b"\xfe\xff")) or all(byte >= 32 or byte in b"\t\r\n" for byte in head):
        raise StreamcalError(
            f"{name} looks like text, such as CSV, but windows come as Parquet, Arrow, FITS, VOTable or "
            "ECSV, with each window's samples in one list column. Convert it, for example with pandas: "
            'gather the samples into a column of arrays and call to_parquet("windows.parquet").'
        )
    raise StreamcalError(f"{name} is neither Parquet nor Arrow IPC. Write the windows in one of those.")


def starts_stream(head: bytes) -> bool:
    """Before Arrow 0.15 there was no marker: the length of the schema came first, and then its offset."""
    length, offset = (int.from_bytes(head[at : at + 4], "little") for at in (0, 4))
    is_old = len(head) == HEAD_BYTES and length % 4 == offset % 4 == 0 and 4 <= offset <= 32 < length < 2**24
    return is_old or head.startswith(STREAM_MARKER)


def damaged(name: str, error: Exception) -> StreamcalError:
    return StreamcalError(
        f"{name} is damaged or incomplete ({str(error).strip()}). "
        "Wait for its writer to finish, or copy or write it again."
    )
