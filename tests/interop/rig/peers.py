"""Sessions that clients written by others hold. Each kind sets the agent up, and starts it."""

from contextlib import suppress

from lxml import etree
from ncclient import NCClientError, manager
from ncclient.operations import RaiseMode
from netconf_client.connect import connect_tls
from netconf_client.error import RpcError
from netconf_client.ncclient import Manager

from . import ports, ssh
from .conversation import Conversation
from .receiver import Receiver
from .session import Session
from .waiting import PATIENCE
from .xmlns import NC


class Library(Conversation):
    """ncclient's Manager, or netconf-client's, which imitates it."""

    def __init__(self, client, dispatch):
        super().__init__()
        self.client, self._dispatch = client, dispatch
        self.id = int(client.session_id() if callable(client.session_id) else client.session_id)

    def request(self, operation):
        request = etree.fromstring(f'<rpc xmlns="{NC}">{operation}</rpc>')
        raw = self._dispatch(etree.fromstring(etree.tostring(request[0])))
        reply = etree.fromstring(raw)
        request.set("message-id", reply.get("message-id"))
        self.exchanges.append((etree.tostring(request), raw))
        return reply

    def _receive(self):
        notification = self.client.take_notification(timeout=PATIENCE)
        assert notification, "no notification came"
        raw = notification.notification_xml
        return raw.encode() if isinstance(raw, str) else raw


def _ncclient(open_session, agent, user, cleanup, **options):
    client = open_session(
        host="127.0.0.1",
        username=user,
        key_filename=str(ssh.key_of(agent, user)),
        hostkey_b64=ssh.host_key_base64(agent),
        allow_agent=False,
        look_for_keys=False,
        timeout=PATIENCE,
        **options,
    )
    client.timeout, client.raise_mode = PATIENCE, RaiseMode.NONE

    def close():
        with suppress(NCClientError, OSError):
            client.close_session()

    cleanup.callback(close)
    return Library(client, lambda operation: client.dispatch(operation).xml.encode())


def _add_controller(agent, protocol, port):
    agent.add_table(
        f'[[controllers]]\nprotocol = "{protocol}"\naddress = "127.0.0.1"\nport = {port}'
    )


def ncclient_connect(agent, user, cleanup):
    port = agent.listen("netconf-ssh")
    agent.start()
    return _ncclient(manager.connect, agent, user, cleanup, port=port)


def ncclient_call_home(agent, user, cleanup):
    # ncclient binds the port itself, and will not share it.
    with ports.bound("127.0.0.1") as held:
        port = held.getsockname()[1]
        _add_controller(agent, "netconf-ssh", port)
        agent.start()
    return _ncclient(manager.call_home, agent, user, cleanup, port=port)


def netconf_client_call_home(agent, user, cleanup):
    end = cleanup.enter_context(Receiver(None))
    end.listen()
    _add_controller(agent, "netconf-tls", end.port)
    agent.start()
    certificate, key, trusted = agent.credentials(user)
    session = connect_tls(sock=end.pick_up(), certfile=certificate, keyfile=key, ca_certs=trusted)
    client = cleanup.enter_context(Manager(session, timeout=PATIENCE))

    def dispatch(operation):
        try:
            return client.dispatch(etree.tostring(operation, encoding="unicode")).xml
        except RpcError as error:
            return error.reply_raw

    return Library(client, dispatch)


def openssh(agent, user, cleanup):
    port = agent.listen("netconf-ssh")
    agent.start()
    connection, _ = cleanup.enter_context(ssh.OpenSsh(agent, port).connection(user=user))
    return cleanup.enter_context(Session(connection))


KINDS = [ncclient_connect, ncclient_call_home, netconf_client_call_home, openssh]
