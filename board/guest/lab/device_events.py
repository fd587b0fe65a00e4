"""Making and reading the notifications of homeward-events."""

from rig.xmlns import BASE_EVENTS, EVENTS, local_name


def fields(content):
    """The notification's name, and its leaves by theirs."""
    assert content.tag.startswith(f"{{{EVENTS}}}"), content.tag
    return local_name(content), {local_name(leaf): leaf.text for leaf in content}


def take_link_change(session):
    """The next notification as its name, its link and its reason."""
    # The stream also tells of the test's own sessions and edits.
    while (content := session.take()).tag.startswith(f"{{{BASE_EVENTS}}}"):
        pass
    name, leaves = fields(content)
    return name, leaves.get("name"), leaves.get("reason")


def add_link(name):
    return f"ip link add {name} type dummy\nip link set {name} up\n"
