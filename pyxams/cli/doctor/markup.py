"""A broker's XML file as a tree that knows its lines. Nothing but that one file is opened."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from pyxams.cli.text import read as read_bytes
from pyxams.errors import UsageError

_MOST_BYTES = 8 * 1024 * 1024
_DEEPEST = 200
_INCLUDES = {"include": "href", "import": "resource"}


@dataclass(eq=False, slots=True)
class Node:
    """Names have no namespace. A Spring bean has its class for a tag, and its properties for attributes."""

    tag: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Node"] = field(default_factory=list)
    text: str = ""

    def below(self, *tags: str) -> Iterator["Node"]:
        """With no tag, every node."""
        for child in self.children:
            if child.tag in tags or not tags:
                yield child
            yield from child.below(*tags)

    def child(self, tag: str) -> "Node | None":
        return next((each for each in self.children if each.tag == tag), None)


@dataclass(slots=True)
class Document:
    top: Node
    # The lines that bring in other files.
    unread: list[int]


def read(path: str) -> Document:
    data = read_bytes(path, _MOST_BYTES)
    builder = _Builder()
    try:
        builder.parser.Parse(data, True)
    except expat.ExpatError as error:
        raise UsageError(f"{path}, line {error.lineno}: {expat.ErrorString(error.code)}") from None
    except (ValueError, LookupError) as error:
        raise UsageError(f"{path}, line {builder.parser.CurrentLineNumber}: {error}") from None
    _follow_references(builder.document.top)
    return builder.document


def _follow_references(top: Node) -> None:
    """Make `plugins="#p"` read as a <plugins> that holds the bean p. Only of beans that refer to no other."""
    nodes = list(top.below())
    named = {f"#{node.attributes['id']}": node for node in nodes if "id" in node.attributes}
    plain = {key: node for key, node in named.items() if not any(map(_references, [node, *node.below()]))}
    for node in nodes:
        for name, reference in _references(node):
            node.children.append(Node(name, node.line, children=[plain.get(reference) or Node(reference, node.line)]))


def _references(node: Node) -> list[tuple[str, str]]:
    return [(name, value) for name, value in node.attributes.items() if re.fullmatch(r"#[\w.-]+", value)]


class _Builder:
    def __init__(self) -> None:
        self.document = Document(Node("", 1), [])
        self._open = [self.document.top]
        self._size = 0
        self.parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.EntityDeclHandler = self._declare
        parser.ExternalEntityRefHandler = parser.SkippedEntityHandler = self._skip

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._grow(len(name) + sum(map(len, attributes.values())))
        if len(self._open) > _DEEPEST:
            raise ValueError("the elements are nested too deeply")
        plain = {_local(key): value.strip() for key, value in attributes.items() if not key.startswith("xmlns")}
        node = Node(_local(name), self.parser.CurrentLineNumber, plain)
        # Classic imports its web console, which has no setting of the broker's.
        if node.tag in _INCLUDES and "jetty" not in plain.get(_INCLUDES[node.tag], "jetty"):
            self._skip()
        self._open[-1].children.append(node)
        self._open.append(node)

    def _end(self, _: str) -> None:
        node = self._open.pop()
        node.text, parent = node.text.strip(), self._open[-1]
        if node.tag == "bean" and (kind := node.attributes.get("class", "").rpartition(".")[2]):
            node.tag = kind[0].lower() + kind[1:]
        elif node.tag == "property" and "name" in node.attributes:
            inner = node.child("value")
            node.tag = node.attributes["name"]
            if (value := node.attributes.get("value", inner.text if inner else None)) is not None:
                parent.attributes[node.tag] = value
                parent.children.remove(node)

    def _text(self, text: str) -> None:
        self._grow(len(text))
        if not text.isspace():
            self._open[-1].text += text

    def _declare(self, _: str, is_parameter: bool, value: str | None, *rest: object) -> None:
        if value is not None and "&" in value:
            raise ValueError("an entity that is made of other entities is not read")

    def _skip(self, *_: object) -> int:
        self.document.unread.append(self.parser.CurrentLineNumber)
        return 1

    def _grow(self, size: int) -> None:
        self._size += size
        if self._size > _MOST_BYTES:
            raise ValueError("its entities make it too large")


def _local(name: str) -> str:
    return name.rpartition(":")[2]
