"""Finds and builds the class that a group of settings names, whether ours or the user's."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any, NamedTuple

from zosga_torch.checks import InputError, SettingError, require_choice

Tree = dict[str, Any]
NAMING_KEYS = ("name", "_target_", "_instance_")
ANY_KEY = "**"


class Look(NamedTuple):
    """Of a line in a figure."""

    label: str
    colour: str = ""
    marker: str = ""


class Entry(NamedTuple):
    """One of our choices in a group. The class is only named, so that reading a catalogue does not load torch."""

    options: type
    path: str
    """Within the package, as `module:Class`."""
    look: Look = Look("")
    utility: str = ""
    """Of an objective: its value in words, unless that is the sum rate."""

    def load(self) -> Any:
        return pkgutil.resolve_name(f"zosga_torch.{self.path}")


Catalogue = Mapping[str, Entry]


def is_plugin(value: Any) -> bool:
    """A class or an object, as against plain settings."""
    return not (value is None or isinstance(value, str | int | float | list | tuple | Mapping) or _is_path(value))


def _is_path(value: Any) -> bool:
    return hasattr(value, "__fspath__")


def plugin_tree(value: Any) -> Tree:
    return {"_target_": value} if isinstance(value, type) else {"_target_": type(value), "_instance_": value}


def choice_tree(group: str, value: Any, ours: Catalogue) -> Tree:
    """From a name, a class, an object, or a dict with one of those as its `name` beside its options."""
    options = dict(value) if isinstance(value, Mapping) else {"name": value}
    if is_plugin(options.get("name")):
        return plugin_tree(options.pop("name")) | options
    if "_target_" not in options and "name" in options:
        require_choice(group, options["name"], ours)
    return options


def class_name(target: Any) -> str:
    return f"{target.__module__}.{target.__qualname__}" if isinstance(target, type) else str(target)


def users_class(group: str, target: Any, base: type) -> Any:
    try:
        found = target if isinstance(target, type) else pkgutil.resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{group}._target_={class_name(target)} cannot be imported ({error}); install its package, put it on "
            "PYTHONPATH, or give the class itself to simulate()"
        ) from None
    # A stored config may come from someone else, so it must not get to call just anything.
    if not (isinstance(found, type) and issubclass(found, base)) or inspect.isabstract(found):
        raise InputError(
            f"{group}._target_={class_name(target)} must be a complete subclass of zosga_torch.{base.__name__}"
        )
    return found


def keywords_of(kind: type) -> set[str]:
    """What its constructor takes, or hands on to a base class. `ANY_KEY` is among them if it keeps all the rest."""
    names = set[str]()
    for constructor in [vars(base)["__init__"] for base in kind.__mro__[:-1] if "__init__" in vars(base)]:
        parameters = list(inspect.signature(constructor).parameters.values())[1:]
        names = (names - {ANY_KEY}) | {ANY_KEY if p.kind == p.VAR_KEYWORD else p.name for p in parameters}
        if ANY_KEY not in names:
            break
    return names


def _fits(kind: type, arguments: tuple[Any, ...], keywords: Tree) -> bool:
    try:
        inspect.signature(kind).bind(*arguments, **keywords)
    except TypeError:
        return False
    return ANY_KEY in (taken := keywords_of(kind)) or keywords.keys() <= taken


def build(group: str, kind: type, settings: Tree, /, *arguments: Any, **given: Any) -> Any:
    """`kind` with the options among `settings`, or the object that is already there."""
    options = {key: value for key, value in settings.items() if key not in NAMING_KEYS}
    if "_instance_" in settings:
        if options:
            raise InputError(f"{group}.{min(options)} cannot change an object that is already built; give its class")
        return settings["_instance_"]
    try:
        return kind(*arguments, **given, **options)
    except InputError as error:
        names_an_option = isinstance(error, SettingError) and error.key in options
        raise InputError(f"{group}{'.' if names_an_option else ': '}{error}") from None
    except TypeError as error:
        if _fits(kind, arguments, given | options) and not given.keys() & options.keys():
            raise
        raise InputError(f"{group}._target_={class_name(kind)} does not take its settings: {error}") from None
