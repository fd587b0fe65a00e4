"""The XML that tests send for subscriptions to datastores (RFC 8641), and for their data."""

from xml.sax.saxutils import escape

from .subscribing import leaves, operation
from .updates import Node
from .xmlns import DATASTORES, EXAMPLE, NC, NMDA, SN, YP

FOO, BAR = "/example-module:foo", "/example-module:bar"
ALL_INTERFACES = "/ietf-interfaces:interfaces"
# In centiseconds. No test outlasts it.
HOUR = 360_000
JOURNALLED = "<hw:journal-updates/>"


def foo(content="", **values):
    return f'<foo xmlns="{EXAMPLE}" xmlns:nc="{NC}">{content}{leaves(**values)}</foo>'


def fan(name, content="", tray="a", **values):
    return f"<fan>{leaves(tray=escape(tray), name=escape(name), **values)}{content}</fan>"


def hops(*names):
    return operation("bar", "".join(f"<hop>{escape(name)}</hop>" for name in names), EXAMPLE)


def periodic(period, **values):
    return operation("periodic", leaves(period=period, **values), YP)


def on_change(*excluded, **values):
    exclusions = "".join(leaves(excluded_change=each) for each in excluded)
    return operation("on-change", leaves(**values) + exclusions, YP)


def _datastore(name, namespace):
    return f'<datastore xmlns="{namespace}" xmlns:ds="{DATASTORES}">ds:{name}</datastore>'


def _filter(selection, prefix, namespace):
    if not selection:
        return ""
    if selection.startswith("<"):
        return operation(f"{prefix}subtree-filter", selection, namespace)
    if selection.startswith("/"):
        return operation(f"{prefix}xpath-filter", escape(selection), namespace)
    return operation("selection-filter-ref", selection, namespace)


def target(selection, datastore="operational"):
    """`selection` is a subtree, an XPath, a filter's name or None."""
    return _datastore(datastore, YP) + _filter(selection, "datastore-", YP)


def establish(selection, trigger, datastore="operational"):
    return operation("establish-subscription", target(selection, datastore) + trigger)


def resync(id):
    return operation("resync-subscription", leaves(id=id), YP)


def selection_filter(name, selection):
    content = leaves(filter_id=name) + _filter(selection, "datastore-", YP)
    entry = f'<selection-filter xmlns="{YP}" nc:operation="replace">{content}</selection-filter>'
    return f'<filters xmlns="{SN}" xmlns:nc="{NC}">{entry}</filters>'


def get_data(session, selection, datastore="operational"):
    content = _datastore(datastore, NMDA) + _filter(selection, "", NMDA)
    return Node.from_xml(session.call(operation("get-data", content, NMDA))[0])
