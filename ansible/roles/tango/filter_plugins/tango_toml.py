"""Writes TOML, for which ansible-core has no filter."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ansible.errors import AnsibleFilterError


def _string(text: object) -> str:
    # JSON's escapes are TOML's, except that TOML forbids a raw DEL.
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: object) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z0-9_-]+", str(key)) else _string(key)


def _pairs(table: Mapping[object, object]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in table.items() if value is not None]


def _value(value: object) -> str:
    if isinstance(value, (bool, int, float)):
        return json.dumps(value)
    if isinstance(value, str):
        return _string(value)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, Sequence):
        return "[" + ", ".join(map(_value, value)) + "]"
    raise AnsibleFilterError(f"{value!r} has no form in TOML: put it in quotes")


def tango_toml(sections: Mapping[str, Any]) -> str:
    """Each of `sections` is a table or a list of tables. A setting that is null is left out."""
    blocks = []
    for name, section in sections.items():
        single = isinstance(section, Mapping)
        for table in [section] if single else section:
            if not isinstance(table, Mapping):
                raise AnsibleFilterError(f"the section {name} must be a mapping or a list of mappings")
            header = f"[{_key(name)}]" if single else f"[[{_key(name)}]]"
            blocks.append("\n".join([header, *_pairs(table)]))
    return "\n\n".join(blocks)


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        return {"tango_toml": tango_toml}
