"""Read a TOML file of settings, whose keys are the options' long names."""

import difflib
import tomllib
from typing import Any

import click

#: The key under which a context keeps all texts that the user gave, which may hold passwords.
GIVEN = "lcrjax.given"


def load_settings(
    context: click.Context, parameter: click.Parameter, path: str | None
) -> str | None:
    """Make the file's values the command's defaults. A table such as ``[fit]`` is for that one."""
    if path is None:
        return None
    try:
        with open(path, encoding="utf-8-sig") as file:
            given = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise click.ClickException(
            f"{path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    context.meta[GIVEN] += _texts(given)
    commands = context.find_root().command.commands  # type: ignore[attr-defined]
    options = {name: _options(command) for name, command in commands.items()}
    tables = {name: given.pop(name) for name in commands if isinstance(given.get(name), dict)}
    anywhere = {key: option for own in options.values() for key, option in own.items()}
    own, defaults = options[context.info_name], {}
    for scope, table in [(None, given), *tables.items()]:
        known = options[scope] if scope else anywhere
        for key, value in table.items():
            if (name := key.replace("_", "-")) not in known:
                near = difflib.get_close_matches(name, known, 1)
                hint = f" Did you mean {near[0]!r}?" if near else ""
                raise click.ClickException(f"{path}: there is no setting {key!r}.{hint}")
            if scope in (None, context.info_name) and name in own:
                defaults[own[name].name] = _value(own[name], name, value, f"{path}: {key}")
    context.default_map = defaults
    return path


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict):
        return _texts([*value, *value.values()])
    return [t for item in value for t in _texts(item)] if isinstance(value, list) else [str(value)]


def _options(command: click.Command) -> dict[str, click.Option]:
    return {
        word[2:]: option
        for option in command.params
        if isinstance(option, click.Option) and option.name != "settings"
        for word in option.opts + option.secondary_opts
        if word.startswith("--")
    }


def _value(option: click.Option, name: str, value: Any, where: str) -> Any:
    if option.is_flag:
        if not isinstance(value, bool):
            raise click.ClickException(f"{where} must be true or false, got {value!r}.")
        return value != (f"--{name}" in option.secondary_opts)
    if option.multiple and isinstance(value, dict):
        return [f"{key}={own}" for key, own in value.items()]
    if isinstance(value, bool | dict) or (isinstance(value, list) and not option.multiple):
        raise click.ClickException(f"{where} must be one number or text, got {value!r}.")
    return (
        list(map(str, value if isinstance(value, list) else [value]))
        if option.multiple
        else str(value)
    )
