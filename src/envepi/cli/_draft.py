"""The text of a new analysis file, with remarks for whoever edits it."""

import json
from typing import Any

from envepi.common.messages import first_few

_NOT_OPTIONS = ("panel", "monitors", "fine", "subset", "client", "progressbar")


def stated(table: Any) -> Any:
    """A table without the keys that have nothing to say."""
    if isinstance(table, list):
        return [stated(item) for item in table]
    return (
        {k: stated(v) for k, v in table.items() if v or (k, v) == ("dayfirst", False)}
        if isinstance(table, dict)
        else table
    )


def written(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{written(k)} = {written(v)}" for k, v in value.items()) + " }"
    return json.dumps("none" if value is None else value, ensure_ascii=False).replace("\x7f", "")


def _lines(heading: str, table: dict[str, Any], remarks: dict[str, str] | None = None) -> list[str]:
    lines = ["", heading]
    for key, value in stated(table).items():
        remark = (remarks or {}).get(key)
        lines += [f"# {remark}"] * bool(remark) + [f"{key} = {written(value)}"]
    return lines


def text_of(
    data: dict[str, Any],
    sites: dict[str, Any],
    model: dict[str, Any],
    report: dict[str, Any],
    takes: Any,
    columns: Any,
) -> str:
    """From the file's tables, the builder's parameters and the data's columns."""
    data = dict(data)
    model = dict(model)
    joins = data.pop("join")
    computed = data.pop("computed", None)
    surfaces = model.pop("crossbasis", [])
    table = "model"
    second_stage = []
    if model["builder"] == "meta":
        table = "first_stage"
        second_stage = _lines("[model]", {"builder": model.pop("builder")})
        second_stage.append('# terms = "average + spread"  # what the curves may vary with')
        model["family"] = "quasi_poisson"
    remarks = {
        "complete": "The table seems to leave out rows with no events. This gives them zeros.",
        "events": "Each row is one event. They are counted into a column of this name.",
        "periods": "When events were recorded. Correct these if the study ran for longer.",
        "formula": "Outcome ~ confounders. dow, doy, month, year and t come from the dates.",
        "area_terms": "Each area's own season and trend.",
        "labels": "What the report calls each column. Add the units, as in (°C).",
        "expected": "Population or expected counts, not their log.",
    }
    lines = [
        "# An analysis for envepi. All of it was guessed from the data: read it before you fit.",
        f"# Columns: {first_few((written(str(name)) for name in columns), 40)}",
        *_lines("[data]", data, remarks),
        *["# missing = [-999]  # codes that stand for unknown values"] * ("missing" not in data),
        *(line for join in joins for line in _lines("[[data.join]]", join)),
        *_lines("[data.computed]", computed or {}),
        '# tmean = "(tmin + tmax) / 2"',
        *(_lines("[monitors]", sites) if sites else []),
        *_lines(f"[{table}]", model, remarks),
        "# Other options, at their defaults:",
    ]
    for key, parameter in takes.items():
        plain = isinstance(parameter.default, str | int | float | None)
        if plain and key not in (*stated(model), *_NOT_OPTIONS):
            lines.append(f"# {key} = {written(parameter.default)}")
    lines += [line for surface in surfaces for line in _lines(f"[[{table}.crossbasis]]", surface)]
    lines += second_stage
    lines += _lines("[fit]", {"seed": 1})
    lines += _lines("[report]", report, remarks)
    if surfaces:
        lines += [
            '# The exposure to compare with: a number, or "minimum". It adds attributable numbers.',
            "# reference = 18",
        ]
    return "\n".join(lines) + "\n"
