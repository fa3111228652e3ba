"""RDF files as graphs. No parser here can reach the network."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any
from xml.sax.saxutils import escape, quoteattr

from pyoxigraph import BlankNode, Literal, NamedNode, RdfFormat, parse

from ..model import limits
from ..model.jsontext import parse_json
from ..transfer.trees.tree import Tree
from .layer import read_text
from .xmlstream import parse_xml

SYNTAXES = {".ttl": RdfFormat.TURTLE, ".rdf": RdfFormat.RDF_XML, ".jsonld": RdfFormat.JSON_LD}
_TYPE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type"
_OWL = "http://www.w3.org/2002/07/owl#"
_BUILT_IN = {_TYPE.removesuffix("type"), "http://www.w3.org/2000/01/rdf-schema#", _OWL}

Node = Any


class RemoteContextError(Exception):
    """A JSON-LD file cannot be read without a context from elsewhere."""


def iri_of(node: Node) -> str | None:
    return node.value if isinstance(node, NamedNode) else None


def text_of(node: Node) -> str | None:
    return node.value if isinstance(node, Literal) else None


def _namespace(iri: str) -> str:
    return iri[: (max(iri.rfind("#"), iri.rfind("/")) + 1 or iri.rfind(":") + 1)]


class Graph:
    def __init__(self, triples: Iterator[Any], flaws: Iterable[str] = ()) -> None:
        self.flaws = list(flaws)
        """What is wrong with the file, though it could be read."""
        # Dictionaries serve as ordered sets, so that findings keep the file's order.
        self._by_predicate: defaultdict[str, dict[Node, dict[Node, None]]] = defaultdict(dict)
        for triple in triples:
            subjects = self._by_predicate[triple.predicate.value]
            subjects.setdefault(triple.subject, {})[triple.object] = None

    def values(self, subject: Node, predicate: str) -> list[Node]:
        return list(self._by_predicate[predicate].get(subject, ()))

    def pairs(self, predicate: str) -> list[tuple[Node, Node]]:
        subjects = self._by_predicate[predicate]
        return [(subject, value) for subject, values in subjects.items() for value in values]

    def of_type(self, name: str) -> list[Node]:
        return [subject for subject, value in self.pairs(_TYPE) if iri_of(value) == name]

    def triples(self) -> Iterator[tuple[Node, str, Node]]:
        for predicate in list(self._by_predicate):
            yield from ((subject, predicate, value) for subject, value in self.pairs(predicate))

    def vocabularies(self) -> set[str]:
        """The namespaces of its properties and classes, apart from those of RDF itself."""
        terms = [predicate for predicate, subjects in self._by_predicate.items() if subjects]
        terms += filter(None, (iri_of(value) for _, value in self.pairs(_TYPE)))
        return set(map(_namespace, terms)) - _BUILT_IN

    def defined_vocabularies(self) -> set[str]:
        """For an ontology: its own name, and the namespaces of the terms that it describes."""
        names = [iri_of(node) or "" for node in self.of_type(_OWL + "Ontology")]
        terms = {iri_of(subject) or "" for subject, _ in self.pairs(_TYPE)}.difference(names)
        own = {name.rstrip("#/") + end for name in names for end in "#/"}
        return own.union(map(_namespace, terms))

    def outline(self) -> Counter[tuple[Node, ...]]:
        """The statements with blank nodes made alike. Graphs that mean the same agree in this."""
        return Counter(
            tuple(None if isinstance(node, BlankNode) else node for node in triple)
            for triple in self.triples()
        )


def read_graph(tree: Tree, path: str, extension: str, base: str) -> Graph:
    """Raises ValueError for a file that is not RDF in the syntax of `extension`."""
    flaws: list[str] = []
    if extension == ".rdf":
        data = _plain_xml(tree, path)
    else:
        data = read_text(tree, path, flaws).encode()
        if extension == ".jsonld":
            _refuse_remote_contexts(parse_json(data, path, []))
        else:  # the parser recurses on triples within triples
            steps = (1 if mark == b"<<" else -1 for mark in re.findall(rb"<<|>>", data))
            depths = accumulate(steps, lambda depth, step: max(0, depth + step))
            limits.NESTING.check(max(depths, default=0), path)
    # RDF in the wild has spaces and brackets in its IRIs, and other parsers let them pass.
    for lenient in {".rdf": [True], ".ttl": [False, True]}.get(extension, [False]):
        try:
            return Graph(parse(data, SYNTAXES[extension], base_iri=base, lenient=lenient), flaws)
        except SyntaxError as error:
            flaws.append(error.msg)
    raise ValueError(flaws[-1])


def _plain_xml(tree: Tree, path: str) -> bytes:
    """The document in UTF-8 with its entities expanded, once it is known to be harmless."""
    pieces: list[str] = []
    room = limits.METADATA_BYTES.value

    def add(piece: str) -> None:
        nonlocal room
        if (room := room - len(piece)) < 0:
            raise limits.METADATA_BYTES.exceeded(path)
        pieces.append(piece)

    def start(name: str, attributes: dict[str, str]) -> None:
        add(f"<{name}{''.join(f' {key}={quoteattr(text)}' for key, text in attributes.items())}>")

    parse_xml(
        tree,
        path,
        start,
        lambda name: add(f"</{name}>"),
        lambda text: add(escape(text)),
        namespaces=False,
    )
    return "".join(pieces).encode()


def _refuse_remote_contexts(document: Any) -> None:
    pending = [document]
    while pending:
        value = pending.pop()
        if isinstance(value, list):
            pending += value
        elif isinstance(value, dict):
            contexts = value.get("@context")
            named = [
                *(contexts if isinstance(contexts, list) else [contexts]),
                value.get("@import"),
            ]
            if remote := next((item for item in named if isinstance(item, str)), None):
                raise RemoteContextError(remote)
            pending += value.values()
