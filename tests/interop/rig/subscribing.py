"""The XML that tests send for dynamic subscriptions, filters and access rules."""

from datetime import UTC, datetime, timedelta
from xml.sax.saxutils import escape

from .xmlns import NACM, NC, NOTIFICATION, SN

ALARMS_ONLY = "/ietf-alarms:alarm-notification"
FROM_THE_START = "<replay-start-time>1970-01-01T00:00:00Z</replay-start-time>"


def in_seconds(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def leaves(**values):
    """`stop_time=x` gives <stop-time>x</stop-time>."""
    names = {name.replace("_", "-"): value for name, value in values.items()}
    return "".join(f"<{name}>{value}</{name}>" for name, value in names.items())


def operation(name, content="", namespace=SN):
    return f'<{name} xmlns="{namespace}">{content}</{name}>'


def establish(terms="", *, stream="NETCONF", **values):
    return operation("establish-subscription", terms + leaves(stream=stream, **values))


def modify(id, terms="", **values):
    return operation("modify-subscription", leaves(id=id, **values) + terms)


def delete(id):
    return operation("delete-subscription", leaves(id=id))


def kill(id):
    return operation("kill-subscription", leaves(id=id))


def create(content="", **values):
    return operation("create-subscription", content + leaves(**values), NOTIFICATION)


def xpath(expression, declarations=""):
    return f"<stream-xpath-filter {declarations}>{escape(expression)}</stream-xpath-filter>"


def subtree(content):
    return f"<stream-subtree-filter>{content}</stream-subtree-filter>"


def named_filter(name, content, how="replace"):
    entry = f'<stream-filter nc:operation="{how}"><name>{name}</name>{content}</stream-filter>'
    return f'<filters xmlns="{SN}" xmlns:nc="{NC}">{entry}</filters>'


def nacm(*rules, **defaults):
    """All of /nacm: these rules, in order, for the user `receiver`."""
    entries = "".join(f"<rule><name>{at}</name>{each}</rule>" for at, each in enumerate(rules))
    return f"""
        <nacm xmlns="{NACM}" xmlns:nc="{NC}" nc:operation="replace">
          {leaves(**defaults)}
          <groups><group><name>noc</name><user-name>receiver</user-name></group></groups>
          <rule-list><name>noc</name><group>noc</group>{entries}</rule-list>
        </nacm>"""


def rule(action, path=None, **values):
    node = f'<path xmlns:sn="{SN}">{path}</path>' if path else ""
    return node + leaves(**values, action=action)
