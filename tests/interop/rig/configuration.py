"""The XML that tests send: subscriptions, and the operations on them."""

from .xmlns import HW, NC, SN

REPLAY = "<configured-replay/>"
RESUME = REPLAY + "<hw:resume-after-reboot/>"
ACKNOWLEDGED = "<hw:acknowledged/>"
# The agent gives up after three seconds of silence.
KEEPALIVE = """<hw:keepalive><hw:idle-time>1</hw:idle-time><hw:probe-interval>1</hw:probe-interval>
    <hw:max-probes>2</hw:max-probes></hw:keepalive>"""
QUICK_RETRY = (
    "<hw:retry><hw:initial-delay>20</hw:initial-delay><hw:max-delay>50</hw:max-delay></hw:retry>"
)


def subscriptions(*entries):
    return (
        f'<subscriptions xmlns="{SN}" xmlns:hw="{HW}" xmlns:nc="{NC}">'
        f"{''.join(entries)}</subscriptions>"
    )


def subscription(receiver, terms="", *, id=1, options="", name="noc", host=None, stream="NETCONF"):
    """An entry that calls `receiver`. `terms` go in the subscription, `options` in the receiver."""
    target = f"<stream>{stream}</stream>" if stream else ""
    return f"""
        <subscription>
          <id>{id}</id>{target}<transport>hw:{receiver.transport}</transport>
          {terms}
          <receivers>
            <receiver>
              <name>{name}</name>
              <hw:address>{host or receiver.address}</hw:address><hw:port>{receiver.port}</hw:port>
              {QUICK_RETRY}{options}
            </receiver>
          </receivers>
        </subscription>"""


def change(terms, id=1):
    return f"<subscription><id>{id}</id>{terms}</subscription>"


def deletion(id=1):
    return f'<subscription nc:operation="delete"><id>{id}</id></subscription>'


def config(*tops):
    return f'<config xmlns="{NC}">{"".join(tops)}</config>'


def edit_config(*tops):
    return f"<edit-config><target><running/></target>{config(*tops)}</edit-config>"


def reset(id=1, name="noc"):
    receivers = f"<receivers><receiver><name>{name}</name><reset/></receiver></receivers>"
    return (
        f'<action xmlns="urn:ietf:params:xml:ns:yang:1">{subscriptions(change(receivers, id))}'
        "</action>"
    )


def acknowledge(count):
    return f'<acknowledge xmlns="{HW}"><count>{count}</count></acknowledge>'


GET_CONFIG = "<get-config><source><running/></source></get-config>"
