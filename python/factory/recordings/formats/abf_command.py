"""What an ABF file's outputs were told to do, from its table of epochs and its user lists.

pyABF draws the epochs. It leaves out user lists; and of version 1 it misreads the holding levels
and leaves out pulse trains. So those are read here, from the places that Axon's ABFHEADR.H gives.
"""

import struct
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from factory.support.global_settings import without_warnings

_EPISODIC = 5
_FROM_EPOCHS, _FROM_FILE = 1, 2
_FIRST_EPOCH_CODE = 11  # a user list with a lower code varies nothing within the sweep
_EPOCH_FIELDS = (None, "level", "duration", "pulsePeriod", "pulseWidth")  # the first is digital
_INCREMENTS = {"level": "levelDelta", "duration": "durationDelta"}

# Offsets in bytes in a version 1 header. All but the first came with its long form.
_HOLDING, _PULSE_PERIODS, _PULSE_WIDTHS = 1394, 2136, 2216
_LIST_ENABLED, _LIST_CODES, _LIST_VALUES, _LIST_REPEATS = 3360, 3368, 3376, 4400
_LONG_HEADER_BYTES = 6144


class UnknownCommand(Exception):
    """The file does not hold all that it would take. The message says what is lacking."""


@dataclass(frozen=True)
class UserList:
    code: int  # of the parameter that it varies
    text: str  # its values, one for each sweep
    repeats: bool


@dataclass(frozen=True)
class Output:
    number: int
    units: str
    holding: float
    source: int  # 0 if it only holds
    lists: list[UserList]
    trains: list[tuple[int, int]]  # a period and a width for each epoch, of version 1


def read_outputs(path: Path, abf: Any) -> list[Output]:
    return _outputs_1(path, abf) if abf.abfVersion["major"] == 1 else _outputs_2(path, abf)


def command(abf: Any, output: Output, lengths: list[int]) -> list[np.ndarray]:
    """Return each sweep's command, in the output's units."""
    if abf.nOperationMode != _EPISODIC or not output.source:
        return [np.full(length, output.holding) for length in lengths]
    if abf.abfVersion["major"] == 2 and abf._protocolSection.nAlternateDACOutputState:
        raise UnknownCommand("its outputs alternate")
    with without_warnings():  # pyABF warns of missing files and unknown epochs.
        if output.source == _FROM_EPOCHS:
            waveforms = _from_epochs(abf, output, len(lengths))
        else:
            waveforms = [_from_file(abf, output)] * len(lengths)
    if any(len(waveform) < length for waveform, length in zip(waveforms, lengths, strict=True)):
        raise UnknownCommand("it is shorter than the sweeps")
    if not all(np.isfinite(waveform).all() for waveform in waveforms):
        raise UnknownCommand("it has an epoch of an unknown kind")
    return [waveform[:length] for waveform, length in zip(waveforms, lengths, strict=True)]


def _outputs_1(path: Path, abf: Any) -> list[Output]:
    with path.open("rb") as file:
        header = file.read(_LONG_HEADER_BYTES)
    if 512 * abf._headerV1.lDataSectionPtr < _LONG_HEADER_BYTES:
        return []  # pyABF takes the first samples of such a file for its epochs

    def read(form: str, offset: int, place: int) -> tuple:
        return struct.unpack_from(f"<{form}", header, offset + place * struct.calcsize(f"<{form}"))

    outputs = []
    for number in range(2):
        lists = []
        if read("h", _LIST_ENABLED, number)[0]:
            text = read("256s", _LIST_VALUES, number)[0].partition(b"\0")[0].decode("latin-1")
            code, repeats = read("h", _LIST_CODES, number)[0], read("h", _LIST_REPEATS, number)[0]
            lists.append(UserList(code, text, bool(repeats)))
        periods, widths = read("10i", _PULSE_PERIODS, number), read("10i", _PULSE_WIDTHS, number)
        source = _source(abf._headerV1, number)
        holding = read("f", _HOLDING, number)[0]
        trains = list(zip(periods, widths, strict=True))
        outputs.append(Output(number, abf.dacUnits[number].strip(), holding, source, lists, trains))
    return outputs


def _outputs_2(path: Path, abf: Any) -> list[Output]:
    strings = abf._stringsSection._indexedStrings
    section, dacs = abf._userListSection, abf._dacSection
    lists: dict[int, list[UserList]] = {}
    with path.open("rb") as file:
        for entry in range(section._entryCount):  # only lists that are enabled are stored
            file.seek(section._byteStart + entry * section._entrySize)
            number, _, code, repeats, index = struct.unpack("<4hi", file.read(12))
            text = strings[index] if 0 <= index < len(strings) else ""
            lists.setdefault(number, []).append(UserList(code, text, bool(repeats)))
    return [
        Output(n, units, dacs.fDACHoldingLevel[n], _source(dacs, n), lists.get(n, []), [])
        for n, units in enumerate(strings[index].strip() for index in dacs.lDACChannelUnitsIndex)
    ]


def _source(section: Any, number: int) -> int:
    return section.nWaveformSource[number] if section.nWaveformEnable[number] else 0


def _from_epochs(abf: Any, output: Output, sweeps: int) -> list[np.ndarray]:
    from pyabf.waveform import EpochTable

    table = EpochTable(abf, output.number)
    table.holdingLevel = output.holding
    stored = table.epochs
    for epoch in stored if output.trains else ():
        epoch.pulsePeriod, epoch.pulseWidth = output.trains[epoch.epochNumber]
    waveforms: list[np.ndarray] = []
    for number in range(sweeps):
        table.epochs = [copy(epoch) for epoch in stored]
        for user_list in output.lists:
            _apply(user_list, table.epochs, number)
        # An output that keeps its last level begins a sweep where the one before ended.
        drawn = range(max(number - 1, 0), number + 1) if table.returnToHold else [number]
        epochs = table.getEpochWaveformsBySweep(SimpleNamespace(sweepList=drawn))[-1]
        if table.returnToHold and waveforms:
            epochs.levels[0] = float(waveforms[-1][-1])
        if epochs.p1s[-1] > epochs.p2s[-1]:  # the sweep ends before its epochs do
            epochs.p2s[-1] = epochs.p1s[-1]
        waveforms.append(epochs.getWaveform())
    return waveforms


def _apply(user_list: UserList, epochs: list[Any], sweep: int) -> None:
    if user_list.code < _FIRST_EPOCH_CODE:
        return
    # The codes run through 10 epochs for each field, or through 50 since pCLAMP allows so many.
    has_fifty = user_list.code > 60 or any(epoch.epochNumber >= 10 for epoch in epochs)
    kind, place = divmod(user_list.code - _FIRST_EPOCH_CODE, 50 if has_fifty else 10)
    if kind >= len(_EPOCH_FIELDS):
        raise UnknownCommand("a user list varies it in an unknown way")
    if not (field := _EPOCH_FIELDS[kind]):
        return
    try:
        values = [float(text) for text in user_list.text.split(",") if text.strip()]
        value = values[sweep % len(values) if user_list.repeats else min(sweep, len(values) - 1)]
    except (ValueError, IndexError, ZeroDivisionError):
        raise UnknownCommand("its user list cannot be read") from None
    for epoch in epochs:
        if epoch.epochNumber == place:
            setattr(epoch, field, value if field == "level" else round(value))
            if field in _INCREMENTS:
                setattr(epoch, _INCREMENTS[field], 0)


def _from_file(abf: Any, output: Output) -> np.ndarray:
    """Read the stimulus file that lies where the header says, or beside this one."""
    import pyabf
    from pyabf.stimulus import findStimulusWaveformFile

    is_named = output.source == _FROM_FILE and abf.abfVersion["major"] == 2
    if not (found := is_named and findStimulusWaveformFile(abf, output.number)):
        raise UnknownCommand("it came from a stimulus file, which must lie beside this one")
    stimulus = pyabf.ATF(found) if found.lower().endswith(".atf") else pyabf.ABF(found)
    if stimulus.sweepCount > 1 or stimulus.channelCount > 1:
        raise UnknownCommand("it came from a stimulus file with several traces")
    dacs = abf._dacSection
    scale, offset = dacs.fDACFileScale[output.number], dacs.fDACFileOffset[output.number]
    return scale * np.asarray(stimulus.sweepY, float) + offset
