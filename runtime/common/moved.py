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
        """Claim an old name, with this object as its loader. Any other name is left to Python's own finders."""
        if name not in self._new_names:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Return None, so that Python makes an empty module. `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        """Import the module by its new name, and register it under the old name too."""
        old_name = module.__name__
        sys.modules[old_name] = importlib.import_module(self._new_names[old_name])


def keep_old_names(package: str, new_names: dict[str, str]) -> None:
    """Make modules importable by their old names. `new_names` maps each old name to its new one, within `package`."""
    full_names = {f"{package}.{old}": f"{package}.{new}" for old, new in new_names.items()}
    sys.meta_path.insert(0, _Aliases(full_names))
