"""Calls to the process that runs a user's code, and the reason when it dies."""

import re
from typing import Any

from factory.models.interface import Parameter, Rows
from factory.models.user.host import Answer, CodeFailed, Form, Host
from factory.models.user.loading import FileUse, Sources
from factory.support.child import Child, ChildDied
from factory.support.errors import FactoryError

LOADING_LIMIT_S = 600
_STACK_LINES = 110  # Python prints at most 100 frames


class _Crashed(CodeFailed):
    pass


class Runner:
    """Starts its process when one is needed. Once closed, it can be copied or pickled."""

    def __init__(self, sources: Sources, priors: tuple[Parameter, ...]) -> None:
        self.sources, self._priors = sources, priors
        self._child: Child | None = None

    def start(self) -> Form:
        self.close()
        self._child = Child("Python", Host, self.sources, self._priors)
        try:
            return self._call("load", limit_s=LOADING_LIMIT_S)
        except CodeFailed as error:
            self.close()
            raise FactoryError(f"The model in {self.sources.root} cannot load: {error}") from None

    def simulate(self, rows: Rows, limit_s: float) -> Answer:
        """Raises CodeFailed with the reason that there is no answer."""
        try:
            return self._call("simulate", rows, limit_s=limit_s)
        except _Crashed:
            # It may have been killed from outside. The code's own crash will come again.
            return self._call("simulate", rows, limit_s=limit_s)

    def file_use(self) -> FileUse:
        """By the process that is running."""
        assert self._child
        return self._child.call("file_use")

    def printed(self) -> str:
        """The last lines that the last call printed."""
        return self._child.output() if self._child else ""

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            child.close()

    def _call(self, method: str, *arguments: object, limit_s: float) -> Any:
        if not self._child:
            self.start()
        assert self._child
        try:
            return self._child.call(method, *arguments, limit_s)
        except ChildDied as death:
            place = self._place_in(self._child.output(_STACK_LINES))
            self.close()
            ending = str(death).partition(".")[0]
            if "SIGALRM" in ending:
                reason = f"{place}: timed out: over the time_limit of {limit_s:g} s"
                raise CodeFailed(reason) from None
            raise _Crashed(f"{place}: crashed: {ending}") from None

    def _place_in(self, output: str) -> str:
        """The innermost of the user's lines, in the stack that a dying process printed."""
        names = {
            path.encode("ascii", "backslashreplace").decode(): name
            for path, name in self.sources.names.items()
        }
        for path, line in re.findall(r'File "(.*)", line (\d+) in ', output):
            if path in names:
                return f"{names[path]}, line {line}"
        return self.sources.model.name
