"""The inside of a plain run. What looks like a copy of `neuron.cell` is a second opinion on it."""

import importlib.util
import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from neuron import h, hoc, nrn

from factory.cells.formats.blue_brain import BlueBrainFormat
from factory.cells.model_files import text_before
from factory.cells.spec import Address
from factory.engines.neuron.cell.attributes import TracedPoint, Weight
from factory.engines.neuron.cell.paths import hoc_path, model_argument
from factory.engines.neuron.plain_run import PlainJob, PlainResult
from factory.support.errors import FactoryError

_OTHER_NAMES = {"somatic": "soma", "axonal": "axon", "basal": "dend", "apical": "apic"}
_OTHER_NAMES |= {short: long for long, short in _OTHER_NAMES.items()}
_NEVER_MS = 1e9


class PlainHost:
    def __init__(self, job: PlainJob, library: Path | None) -> None:
        self._job, self._spec = job, job.source.spec
        self._scopes: list[Any] = [h]  # where the model's names are, the innermost first
        if library:
            h.nrn_load_dll(hoc_path(library))

    def run(self) -> PlainResult:
        try:
            h.load_file("nrngui.hoc")
            h.load_file("import3d.hoc")
            if isinstance(self._job.source.format, BlueBrainFormat):
                self._load_package()
            else:
                self._load_scripts()
            if self._job.is_second_run:
                h.finitialize(h.v_init)
            overwritten = self._start()
            area_um2 = sum(segment.area() for section in h.allsec() for segment in section)
            current_na = 1e-5 * area_um2 * self._job.current_ua_per_cm2
            voltage_mv = np.zeros(0) if overwritten else self._step(current_na)
        except (Exception, SystemExit) as error:
            raise FactoryError(f"{type(error).__name__}: {error}") from None
        return PlainResult(current_na, voltage_mv, h.celsius, overwritten)

    def _load_package(self) -> None:
        os.chdir(self._job.source.path)
        # No synapse is made, so hoc needs only their names, and they need not be compiled.
        for path in Path(self._spec.mechanisms or "mechanisms").glob("*.mod"):
            for name in _declared("POINT_PROCESS", path):
                if not h.name_declared(name):
                    h(f"begintemplate {name}\nendtemplate {name}\n")
        h.xopen("constants.hoc")
        h.xopen("template.hoc")
        self._scopes.insert(0, getattr(h, _declared("begintemplate", Path("template.hoc"))[0])(0))

    def _load_scripts(self) -> None:
        spec, files = self._spec, self._job.source.files
        assert files
        os.environ["MPLBACKEND"] = "Agg"
        if "ismenu" in files.code:
            h("ismenu = 0")
        for name, value in files.demanded.items():
            if h.name_declared(name):
                setattr(h, name, value)
        for path in (*spec.load, files.entry):
            os.chdir(files.folder_to_load(path))
            text = text_before(path, spec.until) if spec.until and path == files.entry else None
            makers = (self._import if path.suffix.lower() == ".py" else self._open)(path, text)
        os.chdir(files.working_folder)
        given = spec.arguments or ([spec.morphology] if spec.morphology else [])
        is_built = list(h.allsec()) or (spec.setup and spec.setup.partition("(")[0] in makers)
        if spec.template or given or (len(makers) == 1 and not is_built):
            maker = self._find(spec.template or makers[0])
            if isinstance(given, dict):
                cell = maker(
                    **{key: model_argument(value, files.entry) for key, value in given.items()}
                )
            else:
                cell = maker(*(model_argument(value, files.entry) for value in given))
            self._scopes.insert(0, cell)
        if spec.setup:  # the recipe has checked that this is one call, of names and literals
            setup = spec.setup.strip()
            call = compile(setup if "(" in setup else f"{setup}()", "setup", "eval")
            self._made = eval(call, {name: self._find(name) for name in call.co_names})

    def _open(self, path: Path, text: str | None) -> list[str]:
        """Load a hoc file, or the `text` to which the recipe cuts it. Return its templates."""
        with tempfile.NamedTemporaryFile("w", suffix=".hoc") as copy:
            print(text, file=copy, flush=True)
            h.xopen(hoc_path(path if text is None else copy.name))
        return _declared("begintemplate", path)

    def _import(self, path: Path, text: str | None) -> list[str]:
        sys.path[:0], sys.argv = [str(path.parent), str(Path.cwd())], [str(path)]
        sys.dont_write_bytecode = True
        found = importlib.util.spec_from_file_location("model", path)
        assert found and found.loader
        module = sys.modules["model"] = importlib.util.module_from_spec(found)
        with suppress(SystemExit):  # the end of a demo
            if text is None:
                found.loader.exec_module(module)
            else:
                exec(text, vars(module))
        self._scopes.insert(0, module)
        return _declared("class", path) or _declared("def", path)

    def _find(self, name: str) -> Any:
        for scope in self._scopes:
            if hasattr(scope, name):
                return getattr(scope, name)
        raise NameError(name)

    def _region(self, name: str) -> list[Any]:
        for each in (name, _OTHER_NAMES.get(name)):
            if sections := each and self._sections_called(each):
                return sections
        if name == "all":
            return list(h.allsec())
        return self._region("basal") + self._region("apical") if name == "dendritic" else []

    def _sections_called(self, name: str) -> list[Any]:
        with suppress(NameError, TypeError, RuntimeError):
            listed = self._find(name)
            members = list(listed) if isinstance(listed, hoc.SectionList | list | tuple) else []
            if members and all(isinstance(member, nrn.Section) for member in members):
                return members
        pattern = re.compile(rf"(.*\.)?{re.escape(name)}(\[\d+\])*")
        return [section for section in h.allsec() if pattern.fullmatch(section.name())]

    def _places(self, address: Address) -> list[tuple[Any, str]]:
        """Return each thing that holds the variable, with its name there."""
        sections, mechanism, name = self._region(address.region), address.mechanism, address.name
        if not mechanism and name in ("Ra", "L"):
            return [(section, name) for section in sections]
        if not mechanism and name == "diam":
            traced = ([TracedPoint(s, i) for i in range(s.n3d())] or list(s) for s in sections)
            return [(holder, name) for holders in traced for holder in holders]
        nodes = (node for section in sections for node in section.allseg())
        points = {
            p for n in nodes for p in n.point_processes() if p.hname().startswith(f"{mechanism}[")
        }
        if found := [(point, name) for point in points if hasattr(point, name)]:
            return list(found)
        if points and name == "weight":
            return [(Weight(each), name) for each in h.List("NetCon") if each.syn() in points]
        if mechanism and not mechanism.endswith("_ion"):
            name = f"{name.removesuffix(f'_{mechanism}')}_{mechanism}"
        segments = [segment for section in sections for segment in section]
        return [(each, name) for each in segments if hasattr(each, name)] or [(h, name)]

    def _start(self) -> list[str]:
        """Set the parameters and call init(). Return those that no longer hold."""
        spec, written = self._spec, dict[tuple[Any, str], str]()
        for key in ("celsius", "v_init"):
            if (stated := getattr(spec, key)) is not None:
                setattr(h, key, stated)
                written[h, key] = f"cell.{key}"
        for name, (rule, value) in self._job.parameters.items():
            places = [place for text in rule.targets for place in self._places(Address.parse(text))]
            for holder, variable in dict.fromkeys(places):
                setattr(holder, variable, rule.applied(getattr(holder, variable), value))
                written[holder, variable] = name
        before = {place: getattr(*place) for place in written}
        h.use_mcell_ran4(1)  # as for a row whose seed is 0
        h.mcell_ran4_init(0)
        np.random.seed(0)
        if spec.electrodes == "off":  # init() may switch them on again
            self._handler = h.FInitializeHandler(3, _zero_clamps)
        self._fix_steps()
        if spec.init == "own":
            h.init()
        else:
            h.finitialize(h.v_init)
        self._fix_steps()
        if spec.electrodes == "off":
            _zero_clamps()
        return sorted({written[place] for place in written if getattr(*place) != before[place]})

    def _fix_steps(self) -> None:
        h.cvode.active(0)
        h.secondorder, h.dt = 0, self._job.dt_ms

    def _step(self, current_na: np.ndarray) -> np.ndarray:
        site = self._region(self._job.site)[0](0.5)
        clamp, voltage_mv = h.IClamp(site), []
        clamp.delay, clamp.dur = -_NEVER_MS, 2 * _NEVER_MS
        advance = h.advance if self._spec.init == "own" else h.fadvance
        for clamp.amp in current_na.tolist():
            voltage_mv.append(site.v)
            advance()
        return np.array(voltage_mv)


def _declared(keyword: str, path: Path) -> list[str]:
    indent = "" if path.suffix.lower() == ".py" else r"[ \t]*"
    return re.findall(rf"^{indent}{keyword}\s+(\w+)", path.read_text("latin-1"), re.MULTILINE)


def _zero_clamps() -> None:
    h.fstim(0)
    kinds, kind = h.MechanismType(1), h.ref("")
    for number in range(int(kinds.count())):
        kinds.select(number)
        kinds.selected(kind)
        for clamp in h.List(kind[0]) if "clamp" in kind[0].lower() else ():
            if not clamp.has_loc():
                continue
            if kind[0] == "IClamp":
                clamp.amp, clamp.delay = 0, _NEVER_MS
            elif hasattr(clamp, "dur") and not isinstance(clamp.dur, float):
                for level in range(len(clamp.dur)):
                    clamp.dur[level] = 0
            else:
                for name in filter(re.compile(r"dur\d?|off").fullmatch, dir(clamp)):
                    setattr(clamp, name, 0)
