"""Finds and builds the class that a group of settings names, whether ours or the user's."""

import functools
import inspect
import pkgutil
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from zosga_torch.checks import InputError, SettingError, require_choice

Tree = dict[str, Any]
OLD_DEFAULTS = "_old_defaults_"
"""Marks a stored run's method class, whose arguments keep the defaults of release 0.4."""
PYTHON_OBJECT_PREFIX = "<given in Python: "
"""Begins the text that a stored run has in place of an array or another object."""
NAMING_KEYS = ("name", "_target_", "_instance_", OLD_DEFAULTS)
ANY_KEY = "**"


class Look(NamedTuple):
    """The label, colour and marker of a line in a figure."""

    label: str
    colour: str = ""
    marker: str = ""


class Choice(NamedTuple):
    """One of our choices in a group. The class is only named, so that reading a catalogue does not load torch."""

    options: type
    path: str
    """Its class within the package, as `module:Class`."""
    look: Look = Look("")
    utility: str = ""
    """An objective's value in words, unless that is the sum rate."""

    def load(self) -> Any:
        return pkgutil.resolve_name(f"zosga_torch.{self.path}")


Catalogue = Mapping[str, Choice]


def is_plugin(value: Any) -> bool:
    """Tell whether a value is a class or an object, as against plain settings."""
    return not (value is None or isinstance(value, str | int | float | list | tuple | Mapping) or _is_path(value))


def _is_path(value: Any) -> bool:
    return hasattr(value, "__fspath__")


def plugin_tree(value: Any) -> Tree:
    return {"_target_": value} if isinstance(value, type) else {"_target_": type(value), "_instance_": value}


def choice_tree(group: str, value: Any, ours: Catalogue) -> Tree:
    """Return a group's settings from a name, a class, an object, or a dict with one of those as its `name`."""
    options = dict(value) if isinstance(value, Mapping) else {"name": value}
    if is_plugin(options.get("name")):
        return plugin_tree(options.pop("name")) | options
    if "_target_" not in options and "name" in options:
        require_choice(group, options["name"], ours)
    return options


def class_name(target: Any) -> str:
    return f"{target.__module__}.{target.__qualname__}" if isinstance(target, type) else str(target)


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("zosga_torch.")


def overrides(part: Any, base: type, name: str) -> bool:
    """Tell whether a part has another method `name` than its interface `base`."""
    return getattr(getattr(part, name), "__func__", None) is not getattr(base, name)


def users_attributes(part: Any) -> set[str]:
    """Return the names that a part has from a user's code, and not from our classes."""
    if is_ours(type(part)):
        return set()
    classes = [kind for kind in type(part).__mro__[:-1] if not is_ours(kind)]
    return {name for owner in (part, *classes) for name in vars(owner)}


def is_traceable(part: Any) -> bool:
    """Tell whether a part may be recorded. A user's subclass does not inherit that promise from a class of ours."""
    return (is_ours(type(part)) or "traceable" in users_attributes(part)) and part.traceable is True


def require_hooks_fit(part: Any, base: type, hooks: Iterable[str]) -> None:
    """Refuse a user's attribute that has the name of one of the interface's hooks, but cannot be called like it."""
    for name in sorted(users_attributes(part).intersection(hooks)):
        arguments = list(inspect.signature(getattr(base, name)).parameters)[1:]
        try:
            inspect.signature(getattr(part, name)).bind(*arguments)
        except TypeError:
            raise InputError(
                f"{type(part).__name__}.{name} takes the place of {base.__name__}.{name}({', '.join(arguments)}), and "
                "cannot be called like it; take those arguments, or give it another name"
            ) from None


def users_class(group: str, target: Any, base: type) -> Any:
    """Return the class that `_target_` names, which must be a subclass of `base`."""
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


@functools.lru_cache(maxsize=64)
def keywords_of(kind: type) -> frozenset[str]:
    """Return the arguments that a constructor takes or hands on, with `ANY_KEY` if it keeps all the rest."""
    names = set[str]()
    for constructor in [vars(base)["__init__"] for base in kind.__mro__[:-1] if "__init__" in vars(base)]:
        parameters = list(inspect.signature(constructor).parameters.values())[1:]
        names = (names - {ANY_KEY}) | {ANY_KEY if p.kind == p.VAR_KEYWORD else p.name for p in parameters}
        if ANY_KEY not in names:
            break
    return frozenset(names)


def _fits(kind: type, arguments: tuple[Any, ...], keywords: Tree) -> bool:
    try:
        inspect.signature(kind).bind(*arguments, **keywords)
    except TypeError:
        return False
    taken = keywords_of(kind)
    return ANY_KEY in taken or keywords.keys() <= taken


def build(group: str, kind: type, settings: Tree, /, *arguments: Any, **given: Any) -> Any:
    """Build `kind` with the options among `settings`, or return the object that is already there."""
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
        unknown = sorted(options.keys() - keywords_of(kind))
        cause = f"it has no argument {unknown[0]}" if unknown and ANY_KEY not in keywords_of(kind) else error
        raise InputError(f"{group}._target_={class_name(kind)} does not take its settings: {cause}") from None
