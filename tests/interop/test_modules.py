"""The modules as pyang compiles them, held against the agent's schema table and YANG library."""

import os
import sys
from pathlib import Path
from urllib.parse import parse_qs

import pytest
from pyang import context, error, repository, types

from rig import PROJECT, commands, modules, stand_ins
from rig.xmlns import NC, SN, select, text, texts

SEARCH_PATH = os.pathsep.join(map(str, modules.SEARCH_PATH))
OUR_MODULES = sorted((PROJECT / "yang").glob("*.yang"))
DATA_NODES = ("container", "list", "leaf", "leaf-list", "anydata", "anyxml", "notification")
CONFIGURATION = ("/sn:filters", "/sn:subscriptions", "/nacm:nacm", "/nm:additional-")
# RFC 5277 has no module.
UNLISTED = "/manageEvent:"
# The module says in this leaf's description, not in a statement, that configuration needs it.
MANDATORY_BY_DESCRIPTION = "/sn:subscriptions/sn:subscription/sn:transport"
# The table's types, and the YANG types that each may stand for.
TYPES = {
    "accessoperations": {"union"},
    "boolean": {"boolean"},
    "enumeration": {"enumeration"},
    "groupname": {"group-name-type"},
    "nodepath": {"node-instance-identifier"},
    "reference": {"leafref"},
    "xpath": {"xpath1.0"},
    "address": {"ip-address-no-zone", "ip-address"},
    "dateandtime": {"date-and-time"},
    "device": {"device-name"},
    "empty": {"empty"},
    "host": {"host"},
    "identity": {"identityref"},
    "identifier": {"yang-identifier", "notification-type"},
    "uripath": {"string"},
    "name": {"string", "union"},
    "text": {"string"},
    "unsigned": {"uint8", "uint16", "uint32", "uint64"},
}


@pytest.fixture(scope="module")
def advertised(library):
    """Of a module's several revisions, the first."""
    return {module.name: module for module in reversed(modules.advertised(library))}


@pytest.fixture(scope="module")
def compiled(advertised):
    """The implemented modules and all that they import, deviated, with every feature left in."""
    compiler = context.Context(repository.FileRepository(SEARCH_PATH, use_env=False))
    for module in advertised.values():
        if module.implemented:
            path = modules.file_of(module.name)
            compiler.add_module(str(path), path.read_text(), primary_module=True)
    compiler.validate()
    assert not [fault for fault in compiler.errors if error.is_error(error.err_level(fault[1]))]
    return {module.arg: module for module in compiler.modules.values()}


@pytest.fixture(scope="module")
def nodes(compiled):
    """Every data node, by its path as the table writes it."""

    def below(parent, path):
        for child in getattr(parent, "i_children", []):
            if child.keyword in ("choice", "case"):
                yield from below(child, path)
            elif child.keyword in DATA_NODES:
                own = f"{path}/{child.i_module.i_prefix}:{child.arg}"
                yield own, child
                yield from below(child, own)

    return dict(pair for module in compiled.values() for pair in below(module, ""))


@pytest.fixture(scope="module")
def table():
    rows = {}
    for line in (PROJECT / "tests/data/schema.txt").read_text().splitlines():
        path, access, kind, *details = line.split()
        assert path not in rows
        if path.startswith(UNLISTED):
            continue
        rows[path] = {"access": access, "kind": kind}
        rows[path] |= {name: value for name, _, value in (each.partition("=") for each in details)}
    return rows


def argument(statement, keyword):
    found = statement.search_one(keyword)
    return found and found.arg


def choices_around(node):
    """The cases and choices between a node and its parent in the data, innermost first."""
    while (node := node.parent).keyword in ("choice", "case"):
        yield node


def feature_of(condition):
    """The module and the name in an `if-feature`."""
    prefix, _, name = condition.arg.rpartition(":")
    module = condition.i_orig_module
    return module.i_prefixes[prefix][0] if prefix else module.arg, name


def missing_feature(node, advertised):
    for statement in (node, *choices_around(node)):
        for condition in statement.search("if-feature"):
            module, feature = feature_of(condition)
            if feature not in advertised[module].features:
                return condition.arg
    return None


def type_names(node):
    """A leaf's type, and each type that it derives from."""
    statement = node.search_one("type")
    while statement:
        yield statement.arg.rpartition(":")[2]
        statement = statement.i_typedef and statement.i_typedef.search_one("type")


def enumeration(node):
    specification = node.search_one("type").i_type_spec
    return ",".join(f"{name}:{value}" for name, value in specification.enums)


def default_of(node):
    statement = node.search_one("type").i_typedef
    return argument(node, "default") or (statement and argument(statement, "default"))


def cases_of(node):
    """Each choice and case around a node, outermost first. A mandatory choice has a `!`."""
    around = list(choices_around(node))[::-1]
    return ",".join(
        f"{choice.arg}{'!' * (argument(choice, 'mandatory') == 'true')}/{case.arg}"
        for choice, case in zip(around[::2], around[1::2], strict=True)
    )


def range_of(specification):
    if not isinstance(specification, types.RangeTypeSpec):
        return specification.min, specification.max
    (bounds,) = specification.ranges
    outer = dict(zip(("min", "max"), range_of(specification.base), strict=True))
    return tuple(outer.get(bound, bound) for bound in bounds)


def expected_row(path, node, kind):
    """What the table must say of a node whose type it calls `kind`."""
    row = {"access": "rw" if node.i_config else "ro", "kind": node.keyword}
    if node.keyword == "list":
        row["keys"] = ",".join((argument(node, "key") or "").split())
    if kind == "unsigned":
        row["range"] = "{}..{}".format(*range_of(node.search_one("type").i_type_spec))
    if kind == "enumeration":
        row["values"] = enumeration(node)
    if not node.i_config:
        return row
    if cases := cases_of(node):
        row["case"] = cases
    if kind and (default := default_of(node)):
        row["default"] = default
    if argument(node, "ordered-by") == "user":
        row["user-ordered"] = ""
    if node.search_one(("ietf-netconf-acm", "default-deny-all")):
        row["secret"] = ""
    # A node that is alone in its case is required only when it is there (RFC 7950 7.6.5).
    alone = node.parent.keyword == "case" and len(node.parent.i_children) == 1
    if (
        (argument(node, "mandatory") == "true" and not alone)
        or argument(node, "min-elements") == "1"
        or path == MANDATORY_BY_DESCRIPTION
    ):
        row["mandatory"] = ""
    return row


@pytest.mark.parametrize("path", OUR_MODULES, ids=lambda path: path.stem)
def test_our_modules_are_clean_under_lint(path):
    pyang = Path(sys.prefix) / "bin/pyang"
    done = commands.attempt(sys.executable, pyang, "--lint", "--path", SEARCH_PATH, path)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_every_configuration_node_is_in_the_table(nodes, table, advertised):
    wanted = {
        path
        for path, node in nodes.items()
        if path.startswith(CONFIGURATION)
        and node.i_config
        and not missing_feature(node, advertised)
    }
    assert MANDATORY_BY_DESCRIPTION in wanted
    assert wanted - table.keys() == set()


def test_every_row_of_the_table_says_what_the_modules_say(nodes, table, advertised):
    assert table.keys() - nodes.keys() == set()
    for path, row in table.items():
        kind = row.get("type")
        unchecked = {"type", "path", *["values"] * (kind == "identity")}
        unchecked |= {"case", "secret", "mandatory", "default"} if row["access"] == "ro" else set()
        said = {name: value for name, value in row.items() if name not in unchecked}
        assert said == expected_row(path, nodes[path], kind), path
        assert not missing_feature(nodes[path], advertised), path
        assert "default" not in row or row["default"] == default_of(nodes[path]), path
        if (row["access"], row["kind"]) == ("rw", "leaf"):
            assert TYPES[row["type"]] & set(type_names(nodes[path])), path


def test_the_table_offers_exactly_the_identities_that_the_features_allow(
    compiled, nodes, table, advertised
):
    rows = {path: row for path, row in table.items() if row.get("type") == "identity"}
    rows = {path: row for path, row in rows.items() if row["access"] == "rw"}
    assert rows
    for path, row in rows.items():
        (base,) = nodes[path].search_one("type").i_type_spec.idbases
        allowed = {
            f"{module.i_prefix}:{name}"
            for module in compiled.values()
            for name, identity in module.i_identities.items()
            if types.is_derived_from(identity, base.i_identity)
            and not missing_feature(identity, advertised)
        }
        assert set(row["values"].split(",")) == allowed, path


def test_the_library_describes_the_real_modules_and_all_their_imports(advertised, compiled):
    assert advertised.keys() - stand_ins.LEFT_OUT == compiled.keys()
    assert all(advertised[path.stem].implemented for path in OUR_MODULES)
    for name, real in compiled.items():
        module = advertised[name]
        assert module.revision == real.i_latest_revision, name
        assert module.namespace == argument(real, "namespace"), name
        assert set(module.features) <= real.i_features.keys(), name
        deviators = {
            other.arg
            for other in compiled.values()
            for deviation in other.search("deviation")
            if deviation.i_target_node.i_module is real
        }
        assert set(module.deviations) == deviators, name


def test_the_hello_and_modules_state_agree_with_the_library(new_agent, advertised):
    new_agent.listen("restconf")
    new_agent.set("udp-notif.enabled = true")
    new_agent.start()
    with new_agent.session() as session:
        (state,) = select(session.call("<get/>"), "nc:data/lib:modules-state")
    older = {
        text(entry, "lib:name"): modules.Advertised(
            *(text(entry, f"lib:{leaf}") for leaf in ("name", "revision", "namespace")),
            features=texts(entry, "lib:feature"),
            deviations=texts(entry, "lib:deviation/lib:name"),
            implemented=text(entry, "lib:conformance-type") == "implement",
        )
        for entry in reversed(select(state, "lib:module"))
    }
    assert older == advertised

    capabilities = (each.partition("?") for each in texts(session.hello, "//nc:capability"))
    parameters = {name: parse_qs(query) for name, _, query in capabilities}
    assert parameters["urn:ietf:params:netconf:capability:yang-library:1.0"] == {
        "revision": [advertised["ietf-yang-library"].revision],
        "module-set-id": [text(state, "lib:module-set-id")],
    }
    assert parameters[NC]["features"][0].split(",") == advertised["ietf-netconf"].features
    assert parameters[SN]["deviations"] == ["homeward-deviations"]
