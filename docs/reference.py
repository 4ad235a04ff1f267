"""Write reference.md from the docstrings of the public names, and say what those docstrings lack.

griffe reads the source without running it, so the page depends on no version of Python or JAX. Docstrings are in
Google's style. An argument needs no entry of its own if a sentence about "arguments" names the function or module that
explains it, as in "The other arguments are those of `scan`." A class that lists attributes gets no signature.
"""

import ast
import inspect
import re
import sys
from pathlib import Path

import griffe

from jaxscan import models

DOCS = Path(__file__).resolve().parent
INTRODUCTION = """\
# Reference

<!-- `make reference` writes this page from the docstrings. Edit those instead. -->

These are all the public names, after `import jaxscan as js`. The [manual](../README.md#manual) shows them at work, and
the [glossary](glossary.md) explains the words."""


def public(module, prefix="js"):
    """Each public name with its definition. The names in a module follow the module, and the models are left out."""
    found = {}
    for name in sorted(names_in(module), key=lambda name: (module[name].is_module, name.casefold())):
        found[f"{prefix}.{name}"] = member = module[name]
        if member.is_module and name != "models":
            found |= public(member, f"{prefix}.{name}")
    return found


def names_in(module):
    if module.parent:
        return list(module.exports)
    stub = ast.parse(module.filepath.with_suffix(".pyi").read_text(encoding="utf-8"))
    return [name.asname for line in stub.body if isinstance(line, ast.ImportFrom) for name in line.names]


def sections(member):
    return member.docstring.parse("google", warnings=False) if member.docstring else []


def entries(member, kind):
    """The descriptions under "Args" or "Attributes", by name."""
    items = [item for section in sections(member) if section.kind.value == kind for item in section.value]
    return {item.name: item.description for item in items}


def parameters(member):
    if member.is_module or entries(member, "attributes"):
        return []
    return [parameter for parameter in member.parameters if parameter.name != "self"]


def source_of(argument, member, names, seen=()):
    """The public name to which a docstring sends its reader for an argument, if it is explained there."""
    sentences = re.split(r"(?<=\.)\s", member.docstring.value)
    for word in re.findall(r"`(?:help\()?(?:js\.)?([\w.]+)\)?`", " ".join(s for s in sentences if "arguments" in s)):
        for name in (name for name in names if name.endswith(f".{word}") and name not in seen):
            if argument in entries(names[name], "parameters"):
                return name
            if names[name].docstring and (further := source_of(argument, names[name], names, (*seen, name))):
                return further
    return None


def problems(names):
    """A line for each docstring that is missing, or that doesn't match its signature."""
    for name, member in names.items():
        if not member.docstring:
            yield f"{name} has no docstring."
            continue
        described, given = entries(member, "parameters"), [parameter.name for parameter in parameters(member)]
        if member.is_module:  # It describes the arguments that its functions share.
            given = [p.name for key in names if key.startswith(f"{name}.") for p in parameters(names[key])]
        else:
            lacking = [key for key in given if key not in described and not source_of(key, member, names)]
            yield from (f"{name} doesn't describe its argument {key}." for key in lacking)
        yield from (f"{name} describes {key}, which is not an argument." for key in described if key not in given)
        absent = [key for key in entries(member, "attributes") if key not in member.members]
        yield from (f"{name} describes {key}, which is not an attribute." for key in absent)
    undocumented = [name for name in models.__all__ if not getattr(models, name).__doc__]
    yield from (f"js.models.{name} has no docstring." for name in undocumented)


def signature(name, member):
    """The call with its defaults. Types are left to the descriptions, since most are names of jaxscan's own."""
    words = []
    for parameter in parameters(member):
        stars = {"variadic positional": "*", "variadic keyword": "**"}.get(parameter.kind.value, "")
        if parameter.kind.value == "keyword-only" and not any(word.startswith("*") for word in words):
            words.append("*")
        default = "" if stars or parameter.default is None else f"={parameter.default}".replace("'", '"')
        words.append(stars + parameter.name + default)
    lines = [f"{name}("]
    for word in words:
        if len(lines[-1]) + len(word) > 96:
            lines.append(" " * len(f"{name}("))
        lines[-1] += f"{word}, "
    return "\n".join(map(str.rstrip, lines)).removesuffix(",") + ")"


def anchor(name):
    return "#" + name.replace(".", "").lower()


def link(name):
    return f"[`{name}`]({anchor(name)})"


def table(titles, rows):
    def line(cells):
        return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join(map(line, [titles, ["---"] * len(titles), *rows])) if rows else ""


def arguments(member, names):
    rows, elsewhere = [(f"`{key}`", text) for key, text in entries(member, "parameters").items()], {}
    for parameter in parameters(member):
        if parameter.name not in entries(member, "parameters"):
            elsewhere.setdefault(source_of(parameter.name, member, names), []).append(f"`{parameter.name}`")
    rows += [(", ".join(keys), f"See {link(source)}.") for source, keys in elsewhere.items() if source]
    return table(["Argument", "Meaning"], rows)


def describe(name, member, names):
    """The paragraphs for one name."""
    yield f"{'##' if member.is_module else '###'} {name}"
    if member.is_function or parameters(member):
        yield f"```text\n{signature(name, member)}\n```"
    for section in sections(member):
        if section.kind.value == "text":
            yield section.value
        elif section.kind.value == "parameters":
            yield arguments(member, names)
        elif section.kind.value == "attributes":
            yield table(["Attribute", "Meaning"], [(f"`{item.name}`", item.description) for item in section.value])
    if not entries(member, "parameters"):
        yield arguments(member, names)
    if member.is_class and "enum.IntEnum" in map(str, member.bases):
        codes = [(f"`{key}`", str(code.value)) for key, code in member.attributes.items() if key.isupper()]
        yield table(["Member", "Code"], codes)
    if returns := re.search(r"^Returns:\n((?: .*\n?)+)", member.docstring.value, re.MULTILINE):
        yield "**Returns:** " + inspect.cleandoc(returns[1])


def describe_model(name, model):
    def pairs(values):
        return ", ".join(f"`{key}` = {value:.6g}" for key, value in values.items()) or "none"

    yield f"### js.models.{name}"
    yield inspect.cleandoc(model.__doc__)
    yield table(["Kind", "Start", "Parameters"], [(model.kind, pairs(model.state), pairs(model.params))])


def page(names):
    summaries = [(link(name), member.docstring.value.partition("\n")[0]) for name, member in names.items()]
    paragraphs = [INTRODUCTION, table(["Name", "Summary"], summaries), "## js"]
    for name, member in names.items():
        paragraphs += describe(name, member, names)
        for model in models.__all__ if name == "js.models" else ():
            paragraphs += describe_model(model, getattr(models, model))
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def load(package="jaxscan", folder=DOCS.parent):
    return public(griffe.load(package, search_paths=[folder], allow_inspection=False))


if __name__ == "__main__":
    names = load()
    if lines := list(problems(names)):
        sys.exit("\n".join(lines))
    (DOCS / "reference.md").write_text(page(names), encoding="utf-8", newline="\n")
