"""Update records (RFC 8641 3.7) in either encoding, read into trees that can be compared."""

import json
import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote
from xml.sax.saxutils import escape

from lxml import etree

from .xmlns import EXAMPLE, HW, SN, YP, identity, local_name, select

IETF = "urn:ietf:params:xml:ns:yang:"
NAMESPACES = {"example-module": EXAMPLE, "homeward-subscriptions": HW}
MODULES = {namespace: name for name, namespace in NAMESPACES.items()}
# Of the lists that tests see change. Any other has the key `name`.
KEYS = {"fan": ["tray", "name"], "subscription": ["id"], "selection-filter": ["filter-id"]}
USER_ORDERED = {"rule-list", "rule", "hop"}
# State whose order is the producer's.
SEQUENCES = {"tag", "entry"}
PREFIX = re.compile(r"(?<![\w.-])[\w.-]+(?=:)")


def _module(namespace):
    return MODULES.get(namespace) or namespace.removeprefix(IETF)


class Step(NamedTuple):
    module: str
    name: str
    keys: list[str] | None

    def named_keys(self):
        return dict(zip(KEYS.get(self.name, ["name"]), self.keys, strict=True)) if self.keys else {}

    def matches(self, node):
        if (node.module, node.name) != (self.module, self.name):
            return False
        if self.keys is None:
            return True
        if not node.children:
            return [node.value] == self.keys
        return all(node.get(key) == value for key, value in self.named_keys().items())


def steps(path, module=None):
    """RFC 8040 3.5.3. A relative path starts in `module`."""
    found = []
    for segment in path.removeprefix("/").split("/"):
        name, equals, keys = segment.partition("=")
        prefix, _, name = name.rpartition(":")
        module = prefix or module
        assert module, path
        found.append(Step(module, name, [*map(unquote, keys.split(","))] if equals else None))
    return found


@dataclass
class Node:
    module: str = ""
    name: str = ""
    value: str = ""
    children: list["Node"] = field(default_factory=list)

    @classmethod
    def from_xml(cls, element):
        """Prefixes in a value become modules' names, as in JSON."""
        known = {prefix: _module(namespace) for prefix, namespace in element.nsmap.items()}
        value = re.sub(PREFIX, lambda it: known.get(it[0], it[0]), element.text or "")
        children = [cls.from_xml(child) for child in element]
        return cls(_module(etree.QName(element).namespace), local_name(element), value, children)

    @classmethod
    def from_json(cls, value, module="", name=""):
        if not isinstance(value, dict):
            text = value if isinstance(value, str) else "" if value is None else json.dumps(value)
            return cls(module, name, text)
        node = cls(module, name)
        for member, inner in value.items():
            prefix, _, local = member.rpartition(":")
            for each in inner if isinstance(inner, list) else [inner]:
                node.children.append(cls.from_json(each, prefix or module, local))
        return node

    def follow(self, path):
        nodes = [self]
        for step in path:
            nodes = [child for node in nodes for child in node.children if step.matches(child)]
        return nodes

    def all(self, path):
        return self.follow(steps(path, self.module))

    def values(self, path):
        return [node.value for node in self.all(path)]

    def get(self, path):
        """The value of the one node at `path`, or None if there is none."""
        (value,) = self.values(path) or [None]
        return value

    def outline(self):
        """What it holds, with the order left out where that means nothing."""
        groups = {}
        for child in self.children:
            groups.setdefault(f"{child.module}:{child.name}", []).append(child.outline())
        for name, group in groups.items():
            if name.partition(":")[2] not in USER_ORDERED | SEQUENCES:
                group.sort(key=repr)
        return dict(sorted(groups.items())) or self.value


class Edit(NamedTuple):
    operation: str
    target: str
    value: Node | None
    where: str | None
    point: str | None

    @classmethod
    def of(cls, node):
        (value,) = [inner for each in node.all("value") for inner in each.children] or [None]
        return cls(
            node.get("operation"), node.get("target"), value, *map(node.get, cls._fields[3:])
        )


class Update(NamedTuple):
    id: int
    # None in a push-change-update.
    contents: Node | None
    patch_id: int | None
    edits: list[Edit]
    is_incomplete: bool

    @classmethod
    def of(cls, node):
        assert node.module == "ietf-yang-push", node
        id, is_incomplete = int(node.get("id")), node.get("incomplete-update") is not None
        if node.name == "push-update":
            (contents,) = node.all("datastore-contents")
            return cls(id, contents, None, [], is_incomplete)
        (patch,) = node.all("datastore-changes/yang-patch")
        edits = [Edit.of(each) for each in patch.all("edit")]
        return cls(id, None, int(patch.get("patch-id")), edits, is_incomplete)

    def summary(self):
        """Each edit's operation and target, and its value if that is a leaf's."""
        return [
            (edit.operation, edit.target, *([edit.value.value] if is_leaf else []))
            for edit in self.edits
            for is_leaf in [edit.value and not edit.value.children]
        ]


def unwrap(raw):
    """A JSON notification without its envelope."""
    (envelope,) = json.loads(raw).values()
    return {name: value for name, value in envelope.items() if name != "eventTime"}


def parse(raw):
    """The content of a notification."""
    if raw.startswith(b"{"):
        return Node.from_json(unwrap(raw)).children[0]
    return Node.from_xml(etree.fromstring(raw)[1])


def take_punctual(session):
    """The next notification, but for those that say that the agent was late by a period."""
    while (content := session.take()).tag == f"{{{SN}}}subscription-suspended":
        if identity(content, "sn:reason") != (YP, "period-unsupported"):
            break
        ending = session.take()
        if ending.tag != f"{{{SN}}}subscription-resumed":
            return ending
    return content


def take_update(session):
    return Update.of(Node.from_xml(take_punctual(session)))


def documents(raw):
    """The data in a notification's anydata, each piece under the nodes that its target names."""
    if raw.startswith(b"{"):
        (content,) = unwrap(raw).values()
        if content.get("datastore-contents"):
            yield json.dumps(content["datastore-contents"])
        for edit in content.get("datastore-changes", {}).get("yang-patch", {}).get("edit", []):
            if document := edit.get("value"):
                for step in steps(edit["target"])[-2::-1]:
                    inner = step.named_keys() | document
                    document = {f"{step.module}:{step.name}": [inner] if step.keys else inner}
                yield json.dumps(document)
        return
    for holder in select(etree.fromstring(raw), "*/yp:datastore-contents[*] | .//yp:edit/yp:value"):
        document = "".join(etree.tostring(each, encoding="unicode") for each in holder)
        path = holder.getparent().findtext(f"{{{YP}}}target")
        for step in steps(path)[-2::-1] if path else []:
            keys = "".join(f"<{k}>{escape(v)}</{k}>" for k, v in step.named_keys().items())
            namespace = NAMESPACES.get(step.module, IETF + step.module)
            document = f'<{step.name} xmlns="{namespace}">{keys}{document}</{step.name}>'
        yield document
