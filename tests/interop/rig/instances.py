"""Events made up from modules as pyang compiles them, with the data that they refer to."""

from contextlib import suppress

from lxml import etree
from pyang import statements, types

from .xmlns import INTERFACES

# The first that a type takes is its value.
STRINGS = ["x", "2026-03-01T10:00:00+00:00", "192.0.2.1", "2001:db8::1", "192.0.2.0/24"]
STRINGS += ["2001:db8::/32", "00:00:5e:00:53:01", "1.3.6", "0a1b2c3d-0000-4000-8000-0a1b2c3d4e5f"]
STRINGS += ["", "0:1:1"]
TRANSPARENT = ("choice", "case")


class NoValue(Exception):
    """No identity is derived from the leaf's base."""


def notifications(parent):
    for child in getattr(parent, "i_children", []):
        yield from [child] if child.keyword == "notification" else notifications(child)


def mandatory_names(parent):
    for child in getattr(parent, "i_children", []):
        yield from [child.arg] * statements.is_mandatory_node(child)
        yield from mandatory_names(child)


def namespace(statement):
    return statement.main_module().search_one("namespace").arg


def ancestry(node):
    outer = [] if node.parent.keyword in ("module", "submodule") else ancestry(node.parent)
    return outer + [node] * (node.keyword not in TRANSPARENT)


class Maker:
    """Each leaf has one value, so a reference to it is always good."""

    def __init__(self, compiled, rng):
        self._compiled, self._rng, self._values = compiled, rng, {}
        self.operational = etree.Element("data")
        self.modules = set()

    def event(self, notification):
        *outer, _ = ancestry(notification)
        self._reach(self.operational, outer)
        holder = etree.Element("holder")
        self._add(self._reach(holder, outer), notification)
        return holder[0]

    def _reach(self, parent, nodes):
        for node in nodes:
            found = parent.find(f"{{{namespace(node)}}}{node.arg}")
            if found is None:
                found = self._element(parent, node)
                for key in getattr(node, "i_key", None) or []:
                    self._reach(found, [key])
            parent = found
        return parent

    def _element(self, parent, node):
        self.modules.add(node.main_module().arg)
        text, prefixes = self._value(node) if node.search_one("type") else (None, {})
        name = f"{{{namespace(node)}}}{node.arg}"
        element = etree.SubElement(parent, name, nsmap={None: namespace(node), **prefixes})
        element.text = text
        return element

    def _add(self, parent, node):
        if node.keyword == "choice":
            self._add(parent, self._rng.choice(node.i_children))
        elif not (node.search_one("when") or node.search_one("must")):
            inner = parent if node.keyword == "case" else self._element(parent, node)
            keys = getattr(node, "i_key", None) or []
            for child in keys + [c for c in getattr(node, "i_children", []) if c not in keys]:
                with suppress(NoValue):
                    self._add(inner, child)

    def _value(self, leaf):
        if leaf not in self._values:
            if pointer := getattr(leaf, "i_leafref_ptr", None):
                self._values[leaf] = self._value(pointer[0])
                if all(each.keyword != "notification" for each in ancestry(pointer[0])):
                    self._reach(self.operational, ancestry(pointer[0]))
            else:
                self._values[leaf] = self._of_type(leaf.search_one("type").i_type_spec)
        return self._values[leaf]

    def _of_type(self, spec):
        if isinstance(spec, types.UnionTypeSpec):
            members = [each.i_type_spec for each in spec.types]
            return self._of_type(self._rng.choice([m for m in members if m.name != "leafref"]))
        if spec.name == "identityref":
            return self._identity(spec.idbases[0].i_identity)
        if spec.name == "instance-identifier":
            interface = self._compiled["ietf-interfaces"].i_children[0].i_children[0]
            self._reach(self.operational, ancestry(interface))
            return "/i:interfaces/i:interface[i:name='x']", {"i": INTERFACES}
        if spec.name in ("enumeration", "bits"):
            names = spec.enums if spec.name == "enumeration" else spec.bits
            return self._rng.choice(names)[0], {}
        fixed = {"boolean": "true", "empty": None, "binary": "AQID", "decimal64": "1.5"}
        if spec.name in fixed:
            return fixed[spec.name], {}
        candidates = STRINGS if spec.name == "string" else [1, 16, 64, 100, 1280, 0]
        return next(str(each) for each in candidates if spec.validate([], None, each, None)), {}

    def _identity(self, base):
        derived = [
            identity
            for module in self._compiled.values()
            for identity in module.i_identities.values()
            if types.is_derived_from(identity, base)
        ]
        if not derived:
            raise NoValue
        chosen = self._rng.choice(derived)
        self.modules.add(chosen.main_module().arg)
        return f"id:{chosen.arg}", {"id": namespace(chosen)}
