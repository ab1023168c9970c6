"""Which reader a file gets."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from factory.recordings.formats.abf import read_abf
from factory.recordings.formats.arrays import read_numpy, read_numpy_archive
from factory.recordings.formats.atf import SIGNATURES as ATF_SIGNATURES
from factory.recordings.formats.atf import read_atf
from factory.recordings.formats.igor import read_igor
from factory.recordings.formats.igor_experiment import read_igor_experiment
from factory.recordings.formats.matlab import read_matlab
from factory.recordings.formats.neo_formats import NEO_READERS, read_with_neo
from factory.recordings.formats.nwb import read_nwb
from factory.recordings.formats.table_sweeps import from_table
from factory.recordings.recording import Hints, Recording
from factory.support.errors import FactoryError, listing
from factory.tables.cells import read_table
from factory.tables.headings import Role, is_trace_heading, read_heading

Reader = Callable[[Path, Hints], Recording]


def read_text_table(path: Path, hints: Hints) -> Recording:
    """Read a table, or an ATF file under another name."""
    if _head(path).startswith(ATF_SIGNATURES):
        return read_atf(path, hints)
    table = read_table(path, is_trace_heading)
    headings = [read_heading(column.heading) for column in table.columns]
    stated = {
        heading.units for heading in headings if heading.role is Role.VOLTAGE and heading.factor
    }
    units = stated.pop() if len(stated) == 1 and not hints.units else ""
    return replace(from_table(table, hints), stored_units=units)


MAX_FILE_BYTES = 8 * 2**30
ACQUISITION_FORMATS: dict[str, Reader] = {
    ".abf": read_abf,
    ".atf": read_atf,
    ".nwb": read_nwb,
    ".ibw": read_igor,
    ".pxp": read_igor_experiment,
    **dict.fromkeys(NEO_READERS, read_with_neo),
}
TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".dat")
READERS: dict[str, Reader] = {
    **ACQUISITION_FORMATS,
    ".mat": read_matlab,
    ".npy": read_numpy,
    ".npz": read_numpy_archive,
    **dict.fromkeys(TEXT_ENDINGS, read_text_table),
}

# Formats that labs keep sweeps in and that are not read, each with a way out.
_AS_TEXT = "Export the sweeps as text, ABF or NWB."
_HEKA = ("a HEKA PatchMaster file", "Export the series from PatchMaster as Igor waves or text.")
_UNREAD = {
    ".pul": _HEKA,
    ".pgf": _HEKA,
    ".cfs": ("a CED Signal file", _AS_TEXT),
    ".smrx": ("a 64-bit Spike2 file", "Export it from Spike2 as a 32-bit .smr file, or as text."),
    ".uxp": ("an unpacked Igor experiment", "Give the folder of its waves, or save it as .pxp."),
    ".h5xp": ("an Igor experiment in HDF5", "Save it as .pxp, or its waves as .ibw."),
    ".itx": ("an Igor text file", "Save the waves as .ibw."),
    ".ma": ("an ACQ4 MetaArray", _AS_TEXT),
    ".xsg": ("an Ephus file", _AS_TEXT),
    ".tdms": ("a LabVIEW file", _AS_TEXT),
    ".nix": ("a NIX file", _AS_TEXT),
    ".h5": ("an HDF5 file of no known layout", "If it is NWB, end its name in .nwb."),
    ".hdf5": ("an HDF5 file of no known layout", "If it is NWB, end its name in .nwb."),
    ".xls": ("a spreadsheet", "Save the sheet as .csv."),
    ".xlsx": ("a spreadsheet", "Save the sheet as .csv."),
    ".pkl": ("a pickle, which could run code", "Save the arrays as .npy or .csv."),
    ".pickle": ("a pickle, which could run code", "Save the arrays as .npy or .csv."),
}
_HEKA_SIGNATURES = (b"DAT1\0", b"DAT2\0", b"DATA\0")


def unread_format(path: Path) -> tuple[str, str] | None:
    """Return the name of a known format that is not read, and a remedy."""
    ending = path.suffix.lower()
    if ending == ".dat" and path.is_file() and _head(path).startswith(_HEKA_SIGNATURES):
        return _HEKA
    return _UNREAD.get(ending)


def read_file(path: Path, hints: Hints) -> Recording:
    """Return one file's sweeps as they are stored, with voltages, currents or both."""
    if not path.exists():
        raise FactoryError(f"{path} does not exist.")
    if not path.is_file():
        raise FactoryError(f"{path} is not a file. Name one of the recordings in it.")
    if unread := unread_format(path):
        raise FactoryError(f"{path} is {unread[0]}, and that format is not read. {unread[1]}")
    if path.suffix.lower() not in READERS:
        raise FactoryError(
            f"{path} is not a recording: its name must end in {listing(READERS, len(READERS))}."
        )
    if path.stat().st_size > MAX_FILE_BYTES:
        raise FactoryError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GB. Split it.")
    try:
        recording = READERS[path.suffix.lower()](path, hints)
    except (FactoryError, PermissionError):
        raise
    except Exception as error:  # the formats' libraries raise all sorts for a damaged file
        raise FactoryError(
            f"{path} cannot be read as a {path.suffix} file ({type(error).__name__}: "
            f"{str(error)[:200]}). Check that it is whole, and of that format."
        ) from None
    if not recording.sweeps:
        raise FactoryError(f"{path} holds no sweep. Check that it is whole.")
    recording = replace(recording, sweeps=[replace(sweep, path=path) for sweep in recording])
    return recording.only(hints.sweeps) if hints.sweeps else recording


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)
