"""A toy cell, and writers that store its sweeps as acquisition programs do.

The layouts are those that the formats' readers (pyABF, igor2, Neo) document. No program of a rig
has written or opened these files.
"""

import struct

import h5py
import numpy as np
from scipy.signal import lfilter

DT_MS, SAMPLES = 0.1, 3000
ON = slice(500, 2500)


def step_na(amplitude_na, holding_na=0.0, samples=SAMPLES, on=ON):
    current_na = np.full(samples, float(holding_na))
    current_na[on] += amplitude_na
    return current_na


def respond_mv(current_na, dt_ms=DT_MS, spikes_ms=(), rest_mv=-70.0):
    """100 MΩ and 15 ms, with spikes laid on top."""
    decay = np.exp(-dt_ms / 15)
    voltage_mv = rest_mv + lfilter([1 - decay], [1, -decay], 100 * (current_na - current_na[0]))
    time_ms = dt_ms * np.arange(len(current_na))
    for spike_ms in spikes_ms:
        voltage_mv += (30 - voltage_mv) * np.exp(-(((time_ms - spike_ms) / 0.5) ** 2))
    return voltage_mv


def measure_na(current_na, dt_ms=DT_MS, spikes_ms=(), seed=0, noise_na=0.006):
    """With noise, and a swing of about 1 nA both ways at each spike."""
    measured_na = current_na + np.random.default_rng(seed).normal(0, noise_na, len(current_na))
    for spike_ms in spikes_ms:
        phase = (dt_ms * np.arange(len(current_na)) - spike_ms) / 0.5
        measured_na += 2.2 * phase * np.exp(-(phase**2))
    return measured_na


def write_csv(path, current_na, dt_ms=DT_MS, voltage=("mV", 1), current=("pA", 1000), **cell):
    columns = [
        dt_ms * np.arange(len(current_na)),
        respond_mv(current_na, dt_ms, **cell) * voltage[1],
    ]
    header = f"time (ms),V ({voltage[0]})"
    if current:
        columns.append(current_na * current[1])
        header += f",I ({current[0]})"
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.transpose(columns), "%.7g", ",", header=header, comments="")
    return path


def igor_wave(name, values, units, dt_ms=DT_MS, created=3_200_000_000):
    """Version 2, of 32-bit floats."""
    data = np.asarray(values, "<f4").tobytes()
    wave = struct.pack("<hi20s8x4s4si", 2, 0, name.encode()[:19], units.encode(), b"s", len(values))
    wave += struct.pack("<2xdd32xL2xL4x", dt_ms / 1000, 0, created, created)
    header = struct.pack("<hiiih", 2, len(wave) + len(data) + 16, 0, 0, 0)
    return header + wave + data + bytes(16)


def write_waves(folder, protocol, number, current_na, dt_ms=DT_MS, channels=(0, 1), **options):
    """A file for the current and one for the voltage, as the Blue Brain Project keeps them."""
    folder.mkdir(parents=True, exist_ok=True)
    spikes_ms = options.pop("spikes_ms", ())
    if (voltage_mv := options.pop("voltage_mv", None)) is None:
        voltage_mv = respond_mv(current_na, dt_ms, spikes_ms)
    measured_na = measure_na(current_na, dt_ms, spikes_ms, seed=number)
    waves = [(measured_na * 1e-9, "A"), (voltage_mv / 1000, "V")]
    for channel, (values, units) in zip(channels, waves, strict=True):
        if channel is not None:
            path = folder / f"X_{protocol}_ch{channel}_{number}.ibw"
            path.write_bytes(igor_wave(path.stem, values, units, dt_ms, **options))


def write_pxp(path, waves):
    records = [igor_wave(*wave) for wave in waves]
    path.write_bytes(b"".join(struct.pack("<Hhi", 3, 0, len(data)) + data for data in records))


def write_abf(path, channels, epochs=(), holding=0.0, output_units="pA", user_list=None):
    """Version 1.83. A channel is (units, sweeps), and an epoch (level, increment, samples).

    An epoch with a period and a width after those is a train. `user_list` is (code, values).
    """
    header = bytearray(6144)

    def put(offset, form, *values):
        struct.pack_into(f"<{form}", header, offset, *values)

    data = np.array([sweeps for _, sweeps in channels])
    count, sweeps, samples = data.shape
    put(0, "4sfhi", b"ABF ", 1.83, 5, data.size)
    put(16, "iii", sweeps, 20200101, 0)
    put(40, "i", len(header) // 512)
    put(120, "hf", count, 1000 * DT_MS / count)
    put(138, "i", samples * count)
    put(244, "ffii", 10, 10, 32768, 32768)
    for place, (units, values) in enumerate(channels):
        gain = 10 / (1.01 * np.abs(values).max())
        data[place] *= gain * 3276.8
        put(410 + 2 * place, "h", place)
        put(442 + 10 * place, "10s", f"IN {place}".ljust(10).encode())
        put(602 + 8 * place, "8s", units.ljust(8).encode())
        for offset, value in ((730, 1), (922, gain), (1050, 1)):
            put(offset + 4 * place, "f", value)
    put(1346, "8s", output_units.ljust(8).encode())
    put(1394, "f", holding)
    put(2296, "hhh", bool(epochs), 0, 1)
    for place, (level, increment, duration, *train) in enumerate(epochs):
        put(2308 + 2 * place, "h", 3 if train else 1)
        put(2348 + 4 * place, "f", level)
        put(2428 + 4 * place, "f", increment)
        put(2508 + 4 * place, "i", duration)
        for offset, value in zip((2136, 2216), train, strict=False):
            put(offset + 4 * place, "i", value)
    if user_list:
        put(3360, "h", 1)
        put(3368, "h", user_list[0])
        put(3376, "256s", user_list[1].encode())
    path.write_bytes(header + np.rint(data).astype("<i2").transpose(1, 2, 0).tobytes())
    return path


def write_atf(path, voltages_mv, currents_na, separator="\t"):
    """With the current first, as a rig may have it."""
    titles = ['"Time (s)"']
    columns = [DT_MS / 1000 * np.arange(SAMPLES)]
    for number, (voltage_mv, current_na) in enumerate(
        zip(voltages_mv, currents_na, strict=True), 1
    ):
        titles += [f'"Trace #{number} (pA)"', f'"Trace #{number} (mV)"']
        columns += [1000 * current_na, voltage_mv]
    signals = separator.join(['"Signals="', *['"Im"', '"Vm"'] * len(voltages_mv)])
    header = f'ATF{separator}1.0\n2{separator}{len(titles)}\n"Comment="\n{signals}\n'
    header += separator.join(titles)
    np.savetxt(path, np.transpose(columns), "%.7g", separator, "\r\n", header, comments="")


def _as_counts(voltage_mv, current_na):
    """In steps of 0.01 mV and 0.1 pA."""
    return np.rint(np.transpose([1e4 * current_na, 100 * voltage_mv])).astype("<i2")


def _keys(keys, size):
    return "".join(f"{key}={value}\r\n" for key, value in keys.items()).encode().ljust(size, b"\0")


_NAMES = {"YN0": "Im", "YU0": "pA", "YO0": 0, "YN1": "Vm", "YU1": "mV", "YO1": 1, "NC": 2}


def write_wcp(path, voltages_mv, currents_na):
    sectors = -(-SAMPLES * 4 // 512)
    keys = _NAMES | {"VER": 8, "NR": len(voltages_mv), "NBA": 2, "NBD": sectors, "ADCMAX": 10_000}
    content = _keys(keys | {"YG0": 0.001, "YG1": 0.01}, 1024)
    for pair in zip(voltages_mv, currents_na, strict=True):
        content += struct.pack("<8s4s11f", b"", b"", 0, 0, DT_MS / 1000, *[1] * 8).ljust(
            1024, b"\0"
        )
        content += _as_counts(*pair).tobytes().ljust(512 * sectors, b"\0")
    path.write_bytes(content)


def write_edr(path, voltages_mv, currents_na):
    keys = _NAMES | {"NBH": 2048, "NP": 2 * SAMPLES, "DT": DT_MS / 1000, "ADCMAX": 9999, "AD": 1}
    keys |= {"YCF0": 0.001, "YCF1": 0.01, "YAG0": 1, "YAG1": 1, "YZ0": 0, "YZ1": 0}
    path.write_bytes(_keys(keys, 2048) + _as_counts(voltages_mv[0], currents_na[0]).tobytes())


def write_smr(path, voltages_mv, currents_na):
    """Version 6, with a pause between the sweeps."""
    content = bytearray(1024)
    struct.pack_into("<h10s8shhhih", content, 0, 6, b"", b"", 1, 1, 0, 1024, 2)
    struct.pack_into("<d", content, 44, 1e-6)
    ticks = round(1000 * DT_MS)
    for place, (title, units, step) in enumerate([(b"Im", b"pA", 0.1), (b"Vm", b"mV", 0.01)]):
        struct.pack_into(
            "<hiii6h72siih10pfBbff6ph",
            content,
            512 + 140 * place,
            *(0, -1, len(content), 0, len(voltages_mv), 0, 0, 0, 0, 0, b"", 0, ticks, place, title),
            *(1000 / DT_MS, 1, 0, 6553.6 * step, 0, units, 1),
        )
        for number, pair in enumerate(zip(voltages_mv, currents_na, strict=True)):
            start, following = 2 * number * SAMPLES * ticks, len(content) + 20 + 2 * SAMPLES
            end = start + (SAMPLES - 1) * ticks
            content += struct.pack("<4i2h", -1, following, start, end, place, SAMPLES)
            content += _as_counts(*pair)[:, place].tobytes()
    path.write_bytes(content)


def write_axgx(path, voltages_mv, currents_na):
    """Only the first sweep's columns have titles."""

    def column(kind, title, data):
        text = title.encode("utf-16-be")
        return struct.pack(">3i", SAMPLES, kind, len(text)) + text + data

    content = b"axgx" + struct.pack(">2i", 6, 1 + 2 * len(voltages_mv))
    content += column(9, "Time (s)", struct.pack(">2d", 0, DT_MS / 1000))
    titles = ["Current (A)", "Membrane Voltage (V)"]
    for voltage_mv, current_na in zip(voltages_mv, currents_na, strict=True):
        for title, values in zip(titles, (current_na * 1e-9, voltage_mv / 1000), strict=True):
            content += column(7, title, values.astype(">f8").tobytes())
        titles = ["", ""]
    path.write_bytes(content)


def write_mat_hdf5(path, variables):
    """Version 7.3, which stores arrays transposed. A list becomes a cell array."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, list):
                items = [
                    file.create_dataset(f"#refs#/{name}{n}", data=v) for n, v in enumerate(value)
                ]
                file.create_dataset(name, data=[[item.ref for item in items]], dtype=h5py.ref_dtype)
            else:
                file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def add_nwb_series(file, place, kind, values, number=None, dt_ms=DT_MS, start_s=0.0, version=2):
    """`values` are in mV for a response, and in nA for a stimulus."""
    series = file.create_group(place)
    is_current = kind in ("CurrentClampStimulusSeries", "VoltageClampSeries")
    data = series.create_dataset("data", data=values)
    data.attrs.update(
        unit="amperes" if is_current else "volts", conversion=1e-9 if is_current else 1e-3
    )
    series.create_dataset("starting_time", data=start_s).attrs["rate"] = 1000 / dt_ms
    if version == 1:
        series.attrs["ancestry"] = np.array(["TimeSeries", "PatchClampSeries", kind], "S")
    series.attrs["neurodata_type"] = kind if version == 2 else "TimeSeries"
    if number is not None:
        series.attrs["sweep_number"] = number
    return series


def add_nwb_sweep(file, number, voltage_mv, current_na, **stimulus):
    response = add_nwb_series(
        file, f"acquisition/r{number}", "CurrentClampSeries", voltage_mv, number
    )
    place = f"stimulus/presentation/s{number}"
    add_nwb_series(file, place, "CurrentClampStimulusSeries", current_na, number, **stimulus)
    return response
