"""Problem files, and the built-in problems among them."""

import re
from pathlib import Path
from typing import Any

import yaml

from ndtnn.errors import InputError, suggest
from ndtnn.problem.text import LOOKALIKES, read_text

MAX_BYTES = 2**20
MAX_NESTING = 8
MAX_MERGES = 100  # One within another.
MAX_VALUES = 200_000  # Counted with every alias written out.

# What follows a key that takes a file's name, inside any quotes. That is taken as it is written.
FILE_NAME = re.compile(
    r"""(?:samples|cells|observations)["'”’]?\s*:\s+(?:
        "([^"\n]*)" | '([^'\n]*)' | [“”]([^\n]*?)[”"](?=\s*(?:[,}\#]|$))
        | [‘’]([^\n]*?)[’'](?=\s*(?:[,}\#]|$))
        | (?!\s*[\[{]|\s*\w+\s*:\s|\s*-\s|\s*\#)([^\n]*?)(?=\s*(?:[,}]|\s\#|$))
    )""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
MERGE = "tag:yaml.org,2002:merge"

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a clone has it at the top.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def built_in_path(name: str) -> Path:
    paths = {path.stem: path for path in sorted((CONFIG_FOLDER / "problem").glob("*.yaml"))}
    if name not in paths:
        raise InputError(f"problem: there is no problem '{name}'; {suggest(name, paths)}")
    return paths[name]


def read_problem_file(path: Path) -> Any:
    """The file's contents as lists, dicts and text.

    Numbers stay text for the formula parser: YAML 1.1 takes 1e-3 for a word and 010 for eight.
    """
    text = _without_lookalikes(read_text(path, MAX_BYTES)).expandtabs(4)
    try:
        _check_nesting(text)
        roots = [root for root in yaml.compose_all(text, yaml.SafeLoader) if root.value]
        if len(roots) != 1:
            raise InputError(f"it holds {len(roots)} problems; write one, as 'key: value' lines")
        return _plain(roots[0], 0, [MAX_VALUES])
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}: line {line} is not valid YAML ({error.problem}); check the indentation, "
            "and quote a formula that has ',' or '[' inside {...}"
        ) from None
    except (yaml.YAMLError, InputError) as error:
        raise InputError(f"{path}: {str(error).splitlines()[0]}") from None


def _without_lookalikes(text: str) -> str:
    pieces, done = [], 0
    for match in FILE_NAME.finditer(text):
        start, stop = match.span(match.lastindex or 0)
        before, name = text[done:start].translate(LOOKALIKES), text[start:stop]
        in_curly_single_quotes = match.lastindex == 4
        pieces += [before, name.replace("'", "''") if in_curly_single_quotes else name]
        done = stop
    return "".join(pieces) + text[done:].translate(LOOKALIKES)


def _check_nesting(text: str) -> None:
    """Refuse deep nesting before the recursive composer meets it."""
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_NESTING:
            raise InputError(f"it is nested more than {MAX_NESTING} deep, which is the limit")


def _plain(node: yaml.Node, depth: int, budget: list[int], merges: int = 0) -> Any:
    """A YAML node as lists, dicts and text. `budget[0]` counts down the values that may follow."""
    budget[0] -= 1
    if merges > MAX_MERGES:
        raise InputError(f"its '<<' merges run in a circle, or past the limit of {MAX_MERGES} deep")
    if depth > MAX_NESTING or budget[0] < 0:
        raise InputError(f"it passes the limit of {MAX_VALUES} values, nested {MAX_NESTING} deep")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, depth + 1, budget, merges) for item in node.value]
    mapping, merged = {}, []
    for key_node, value in node.value:
        line = key_node.start_mark.line + 1
        if key_node.tag == MERGE:
            parts = value.value if isinstance(value, yaml.SequenceNode) else [value]
            if not all(isinstance(part, yaml.MappingNode) for part in parts):
                raise InputError(
                    f"line {line}: '<<' merges 'key: value' entries; write '<<: *name'"
                )
            merged += [_plain(part, depth, budget, merges + 1) for part in parts]
            continue
        key = str(_plain(key_node, depth + 1, budget, merges))
        if key in mapping:
            raise InputError(f"line {line} repeats '{key}'; keep one")
        mapping[key] = _plain(value, depth + 1, budget, merges)
    # A mapping's own keys win over merged ones, and earlier merges over later, in any letter case.
    for part in merged:
        taken = {key.lower() for key in mapping}
        mapping |= {key: value for key, value in part.items() if key.lower() not in taken}
    return mapping
