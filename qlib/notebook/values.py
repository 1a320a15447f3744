"""Reading a value that arrives as text, or in the wrong type, as its author meant it.

A kind is the text of a type annotation: float, int, bool, str, list[...] or `... | None`.

>>> convert("load", "0,9", "float"), convert("servers", 400.0, "int")
(0.9, 400)
>>> convert("weights", "[1/2, 1e-3]", "list[float]")
[0.5, 0.001]
"""

import math
import re
from decimal import Decimal
from typing import Any

from qlib.core.checks import refuse

MAX_CHARACTERS = 100_000

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,._ '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d+))?", re.ASCII)
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2018\u2019\u201c\u201d", "-   ''\"\"")


def convert(name: str, value: Any, kind: str, decimal: str | None = None) -> Any:
    """The value as its `kind`, or an `InputError` that names it.

    `decimal` is the decimal mark, where the source is known to use one. Without it, `1,000` is
    refused as ambiguous, and `1.000` is 1. A kind that is not known here passes its value on.
    """
    if isinstance(value, str):
        if len(value) > MAX_CHARACTERS:
            refuse(name, value, f"at most {MAX_CHARACTERS:,} characters long")
        value = _unquote(value.translate(_TYPOGRAPHY).strip())
    if kind.endswith(" | None"):
        if value is None or (isinstance(value, str) and value.lower() in ("", "none", "null")):
            return None
        kind = kind.removesuffix(" | None")
    if kind.startswith("list[") and kind.endswith("]"):
        return _list(name, value, kind[5:-1], decimal)
    if kind.startswith("float | list["):
        is_list = isinstance(value, list | tuple) or re.search(r"[\[(;]|, |,.*,", str(value))
        return convert(name, value, kind.removeprefix("float | ") if is_list else "float", decimal)
    if kind in ("float", "int"):
        number = _number(name, value, decimal)
        if kind == "int" and number != number.to_integral_value():
            refuse(name, value, "a whole number")
        return int(number) if kind == "int" else float(number)
    if kind == "bool":
        if str(value).lower() not in _TRUTH:
            refuse(name, value, "true or false")
        return _TRUTH[str(value).lower()]
    if kind == "str":
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            refuse(name, value, "text")
        return str(value)
    return value


def _unquote(text: str) -> str:
    if len(text) >= 2 and text[0] == text[-1] in "'\"" and text[0] not in text[1:-1]:
        return text[1:-1].strip()
    return text


def _number(name: str, value: Any, decimal: str | None) -> Decimal:
    """A finite number, from a number or from text such as 0,9 or 1/3 or 90%."""
    number = Decimal("NaN")
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = Decimal(value)
    elif isinstance(value, str):
        top, slash, bottom = value.partition("/")
        if slash:
            over, under = (float(_digits(name, part, decimal)) for part in (top, bottom))
            number = Decimal(over / under) if under else number
        elif value.endswith("%"):
            number = _digits(name, value[:-1], decimal) / 100
        else:
            number = _digits(name, value, decimal)
    if not math.isfinite(number):
        refuse(name, value, "a finite number, such as 0.9, 1e-3 or 1/3")
    return number


def _digits(name: str, text: str, decimal: str | None) -> Decimal:
    """One written number, with either decimal mark and any grouping; NaN if it is none."""
    text = text.strip()
    if grouped := _GROUPED.fullmatch(text):
        mark, fraction = grouped.groups()
        could_be_decimal = mark in ".," and text.count(mark) == 1 and fraction is None
        if could_be_decimal and decimal is None and mark == ",":
            either = f"{text.replace(',', '.')} or {text.replace(',', '')}"
            refuse(name, text, f"written as {either}, because this comma is ambiguous")
        if not could_be_decimal or mark != (decimal or "."):
            text = text.replace(mark, "")
    text = text.replace(",", ".")
    return Decimal(text if _PLAIN.fullmatch(text) else "NaN")


def _list(name: str, value: Any, kind: str, decimal: str | None) -> list[Any]:
    if isinstance(value, str):
        value = _entries(name, value, kind)
    elif isinstance(value, int | float) and not kind.startswith("list["):
        value = [value]
    if not isinstance(value, list | tuple):
        refuse(name, value, "a list, such as [1, 2]")
    return [convert(f"{name}[{i}]", entry, kind, decimal) for i, entry in enumerate(value)]


def _entries(name: str, text: str, kind: str) -> list[str]:
    """Split a written list: at semicolons, else at commas, else (numbers only) at spaces."""
    numeric = kind in ("float", "int")
    wrapped = text[:1] in (("[",) if kind == "str" else ("[", "(")) and _is_one_group(text)
    body = text[1:-1].strip() if wrapped else text
    if not body:
        return []
    if len(entries := _split(body, ";")) == 1:
        entries = _split(body, ",")
        if numeric and "," in body:
            maybe_decimal = re.search(r"\d,\d", body) and not re.search(r"[./]", body)
            mixed = re.search(r",\s|\d\s+\d", body)
            if kind == "float" and maybe_decimal and (mixed or (len(entries) == 2 and not wrapped)):
                refuse(name, text, "like [1.5, 2] or [1,5; 2], because a comma is ambiguous")
        elif numeric:
            entries = re.sub(r"\s*/\s*", "/", " ".join(body.split())).split()
    return entries[:-1] if len(entries) > 1 and not entries[-1].strip() else entries


def _depths(text: str) -> list[int]:
    """How deep in brackets or quotes the text is after each character."""
    depths, depth, quote = [], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"":
            quote = character
        else:
            depth += (character in "[(") - (character in "])")
        depths.append(depth + bool(quote))
    return depths


def _is_one_group(text: str) -> bool:
    *inside, last = _depths(text)
    return last == 0 and all(inside)


def _split(text: str, separator: str) -> list[str]:
    cuts = [i for i, depth in enumerate(_depths(text)) if not depth and text[i] == separator]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
