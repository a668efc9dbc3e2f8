"""Writes params.schema.json, and the tables of parameters.md, from the keys and their descriptions in the schema.

A table follows a comment such as ``<!-- keys of Data -->``, and ends at ``<!-- end -->``.
"""

import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from vcest.params.json_schema import descriptions, json_schema, sections_within
from vcest.params.schema.section import Section

DOCS = Path(__file__).parent
SECTIONS = {section.__name__: section for section in sections_within(Section)}
HEADINGS = {"": "key", "Variant: ": "key for a paper's variant", "BLUPF90: ": "key for BLUPF90's files"}
MOST_CHOICES = 12


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def shown(default):
    if isinstance(default, bool):
        return str(default).lower()
    if isinstance(default, str):
        return f"`{default}`"
    if isinstance(default, int):
        return f"{default:,}"
    return f"{default:g}" if isinstance(default, float) else ""


def tables(name):
    """Of a section's own keys, without those that it inherits."""
    section = SECTIONS[name]
    texts = descriptions(section)
    rows = {prefix: [] for prefix in HEADINGS}
    for attribute, field in section.model_fields.items():
        key = field.alias or attribute
        if key not in texts or attribute not in section.__annotations__:
            continue
        prefix = max(filter(texts[key].startswith, HEADINGS), key=len)
        text = texts[key].removeprefix(prefix)
        text = text[0].upper() + text[1:]
        others = [f"`{choice}`" for choice in choices(field.annotation) if choice != field.default]
        if 0 < len(others) <= MOST_CHOICES and not all(choice in text for choice in others):
            text += f" {'Other choices' if shown(field.default) else 'Choices'}: {', '.join(others)}."
        rows[prefix].append(f"| `{key}` | {shown(field.default)} | {text} |\n")
    heads = {prefix: f"| {heading} | default | meaning |\n|---|---|---|\n" for prefix, heading in HEADINGS.items()}
    return "\n".join(heads[prefix] + "".join(lines) for prefix, lines in rows.items() if lines)


def pages():
    """By path, what each should hold."""
    page = DOCS / "parameters.md"
    block = re.compile(r"<!-- keys of (\w+) -->.*?<!-- end -->", re.DOTALL)
    text = block.sub(lambda found: f"<!-- keys of {found[1]} -->\n\n{tables(found[1])}\n<!-- end -->", page.read_text())
    return {page: text, DOCS / "params.schema.json": json_schema()}


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content)
