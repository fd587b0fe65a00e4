"""The agent's XPath against libxml2's, on generated expressions and documents."""

import random
import re

import pytest
from lxml import etree

from rig.subscribing import FROM_THE_START, delete, establish, xpath

PREFIXES = {"p": "urn:example:p", "q": "urn:example:q"}
DECLARATIONS = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in PREFIXES.items())
TEXTS = ["1", "2", "2.5", "-3", "10", "x", "xy", "y z", "é光"]
AXES = "child descendant descendant-or-self parent ancestor ancestor-or-self self"
AXES += " following following-sibling preceding preceding-sibling"

# A capital letter stands for a Boolean, Number, String, Path, sTep, Axis, element name (E),
# Comparison or any Value. The first three forms of each end the recursion.
GRAMMAR = {
    "B": "true();false();boolean(P);(B and B);(B or B);not(B);(V C V);(P C V);(V C P);(P C P);"
    "contains(S, S);starts-with(S, S);boolean(V);lang(S)",
    "N": "1;2;0.5;count(P);sum(P);number(V);string-length(S);(N + N);(N - N);(N * N);(N div N);"
    "(N mod N);-N;floor(N);ceiling(N);round(N)",
    "S": "'x';'';'2';' y  z ';'é';string(P);string(B);string(count(P));concat(S, S);local-name(P);"
    "namespace-uri(P);substring(S, N);substring(S, N, N);substring-before(S, S);"
    "substring-after(S, S);normalize-space(S);translate(S, S, S)",
    "P": "//E;/*;.;T;P/T;P/T;P//E;(P | P);(P)[N];(P)[B];(P)[last()];P/@k;P/text();/*/T",
    "T": "E;..;*;A::E;A::node();A::E[N];A::*[B];A::E[position() C N];A::*[last()];E[B][N]",
    "E": "p:a;p:b;*;q:a;p:*;q:*",
    "A": AXES.replace(" ", ";"),
    "C": "=;!=;<;<=;>;>=",
    "V": "B;N;S;P",
}


def expand(rng, form, depth):
    def replace(found):
        forms = GRAMMAR[found[0]].split(";")
        is_recursive = found[0] in "BNSPT"
        choice = rng.choice(forms[:3] if depth <= 0 and is_recursive else forms)
        return expand(rng, choice, depth - is_recursive)

    return re.sub("[A-Z]", replace, form)


def element(rng, depth):
    name = rng.choice(["p:a", "p:b", "p:a", "q:a"])
    attribute = f' k="{rng.choice(TEXTS)}"' if rng.random() < 0.3 else ""
    count = rng.randrange(4) if depth else 0
    content = "".join(element(rng, depth - 1) for _ in range(count)) or rng.choice(["", *TEXTS])
    return f"<{name}{attribute}>{content}</{name}>"


def is_comparable(expression):
    """libxml2 departs from XPath 1.0 in the following and preceding nodes of an attribute."""
    return "@k" not in expression or not re.search("(following|preceding)::", expression)


@pytest.mark.parametrize("seed", range(4))
def test_the_same_records_pass(agent, seed):
    rng = random.Random(seed)
    documents = [
        f'<p:a n="{number}" {DECLARATIONS}>{element(rng, 2)}{element(rng, 2)}</p:a>'
        for number in range(12)
    ]
    assert agent.offer(documents) == []
    trees = [etree.fromstring(document) for document in documents]
    telling = 0
    with agent.session() as session:
        for _ in range(1500):
            # lxml's context is the top element, and a filter's is the root above it.
            expression = f"boolean(/*[{expand(rng, rng.choice(['(V C V)', 'boolean(B)']), 4)}])"
            if not is_comparable(expression):
                continue
            oracle = etree.XPath(expression, namespaces=PREFIXES)
            expected = [tree.get("n") for tree in trees if oracle(tree)]
            id = session.subscribe(establish(xpath(expression, DECLARATIONS) + FROM_THE_START))
            passed = [each.get("n") for each in session.take_before("replay-completed")]
            assert passed == expected, expression
            session.call(delete(id))
            telling += 0 < len(expected) < len(trees)
    assert telling > 100
