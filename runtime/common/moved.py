"""Old names of modules that have moved, so that programs written against an earlier release keep working."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


class _Aliases:
    """An import hook. An old name gives the very same module as its new name, and costs nothing until it is used."""

    def __init__(self, new_names: dict[str, str]) -> None:
        self._new_names = new_names

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._new_names else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default, empty module will do, since it is replaced."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._new_names[module.__name__])


def keep_old_names(package: str, new_names: dict[str, str]) -> None:
    """`new_names` maps each old name to its new one, both within `package`."""
    sys.meta_path.insert(0, _Aliases({f"{package}.{old}": f"{package}.{new}" for old, new in new_names.items()}))
