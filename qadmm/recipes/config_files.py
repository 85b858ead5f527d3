"""Builds a run's config from the command's defaults, then a TOML file, then flags."""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from qadmm.errors import QadmmError, refuse_newer, unknown
from qadmm.recipes.config import Section

VERSION = 1

_PACKAGE = Path(__file__).parent.parent
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_BUDGETS = {"bits": "a number of bits", "size": "a size"}

AnyConfig = TypeVar("AnyConfig", bound=Section)


def resolve(kind: type[AnyConfig], base: Mapping[str, Any], file: str | None, flags: Mapping[str, Any]) -> AnyConfig:
    return validated(kind, layered(base, file, flags), file)


def layered(base: Mapping[str, Any], file: str | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Lay a config file over `base`, and `flags` (dotted keys; None means not given) over both."""
    from_file = read(file) if file else {}
    settings = _merge(_without_budget(base, from_file.get("quantize")), from_file)
    settings = _without_budget(settings, {key: flags.get(f"quantize.{key}") for key in ("grid", *_BUDGETS)})
    for key, value in flags.items():
        if value is not None:
            settings = _merge(settings, _nest(key, _for_each_stage(settings, key, value)))
    return settings


def validated(kind: type[AnyConfig], settings: Mapping[str, Any], file: str | None) -> AnyConfig:
    try:
        return kind.model_validate(settings)
    except pydantic.ValidationError as error:
        raise QadmmError(f"{f'{file}: ' if file else ''}{_explain(kind, error.errors()[0])}") from None


def read(file: str) -> dict[str, Any]:
    """Read a TOML file, or a shipped config by its name. Paths in it are relative to its folder."""
    path = _locate(file)
    try:
        settings = tomllib.loads(_decode(path.read_bytes()))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise QadmmError(f"{path}, line {line}: this is neither UTF-8 nor UTF-16. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        hint = " Write Windows paths in 'single quotes'." if "escape" in str(error) or "hex" in str(error) else ""
        raise QadmmError(f"{path} is not valid TOML: {error}.{hint}") from error
    if isinstance(version := settings.get("version"), int):
        refuse_newer(f"{path} has config version", version, VERSION)
    for section, key in (("data", "path"), ("model", "checkpoint"), ("model", "template"), ("model", "name")):
        table = settings.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            whole = path.resolve().parent / Path(table[key]).expanduser()
            if key != "name" or ".py:" in table[key] or (whole / "config.json").is_file():
                table[key] = str(whole)
    return settings


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split `--set key=value`. The value is TOML, or else a bare string."""
    key, equals, value = text.partition("=")
    if not equals:
        raise QadmmError(f"--set takes KEY=VALUE, such as train.batch_size=64, not {text!r}.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def differences(first: Mapping[str, Any], second: Mapping[str, Any], prefix: str = "") -> list[str]:
    """The keys at which two dumped configs differ, with both values."""
    found = []
    for key in {**first, **second}:
        a, b = first.get(key), second.get(key)
        if isinstance(a, dict) and isinstance(b, dict):
            found += differences(a, b, f"{prefix}{key}.")
        elif a != b:
            found.append(f"{prefix}{key} ({a!r}, now {b!r})")
    return found


def _locate(file: str) -> Path:
    if Path(file).is_file():
        return Path(file)
    shipped = {path.relative_to(SHIPPED).with_suffix("").as_posix(): path for path in sorted(SHIPPED.rglob("*.toml"))}
    name = Path(file).as_posix().removeprefix("configs/").removesuffix(".toml")
    if name not in shipped:
        raise QadmmError(f"There is no file {file}. {unknown('shipped config', name, shipped)}")
    return shipped[name]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:  # UTF-16 without a mark: TOML starts with an ASCII character
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    return data.decode(encoding).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _nest(key: str, value: Any) -> dict[str, Any]:
    section, dot, name = key.partition(".")
    return {section: {name: value}} if dot else {key: value}


def _merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Merge section by section. A value within one, even a table of grids, is replaced whole."""
    merged = dict(base)
    for key, value in over.items():
        old = merged.get(key)
        merged[key] = old | value if isinstance(old, dict) and isinstance(value, dict) else value
    return merged


def _without_budget(settings: Mapping[str, Any], over: Any) -> dict[str, Any]:
    """Drop a budget if the [quantize] table laid `over` it gives another, or one grid, which leaves nothing to plan."""
    over, old = (table if isinstance(table, dict) else {} for table in (over, settings.get("quantize")))
    given = [name for key, name in _BUDGETS.items() if over.get(key) is not None]
    is_one_grid = isinstance(over.get("grid"), str)
    if given and is_one_grid:
        raise QadmmError(f"Give a grid or {given[0]}, not both. With a budget, a table of grids may fix some weights.")
    dropped = {key: None for key in _BUDGETS if old.get(key) and (given or is_one_grid)}
    return _merge(settings, {"quantize": dropped} if dropped else {})


def _for_each_stage(settings: Mapping[str, Any], key: str, value: Any) -> Any:
    """One number from a flag applies to every stage of its phase."""
    section, _, name = key.partition(".")
    table = settings.get(section)
    stages = table.get(name) if name in ("epochs", "learning_rate") and isinstance(table, dict) else None
    return [value] * len(stages) if isinstance(stages, list) and not isinstance(value, list) else value


def _explain(kind: type[Section], fault: Any) -> str:
    location = [str(part) for part in fault["loc"]]
    if fault["type"] == "extra_forbidden":
        keys = [f"{name}.{key}" for name, table in kind().model_dump().items() if type(table) is dict for key in table]
        misplaced = [key for key in keys if key.endswith(f".{location[-1]}")]
        siblings = (
            [key for key in keys if key.startswith(f"{location[0]}.")] if len(location) > 1 else kind.model_fields
        )
        return str(unknown("config key", ".".join(location), misplaced or siblings))
    if fault["type"] == "value_error":
        return f"{location[0]}: {str(fault['ctx']['error']).rstrip('.')}."
    return f"{'.'.join(location[:2])} = {fault['input']!r}: {fault['msg']}."
