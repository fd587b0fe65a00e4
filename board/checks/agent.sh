#!/usr/bin/env bash
# What the checks in this directory say and wait for. Each runs in namespaces of its own, so its
# traffic goes nowhere and its processes end with it.

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

passed() {
    echo "ok: $*"
}

# await COMMAND [ARGUMENTS]: until it succeeds. Only a failing check reaches the deadline.
await() {
    local deadline=$((SECONDS + 120))
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.1
    done
}

# prints TEXT COMMAND [ARGUMENTS]
prints() {
    local printed
    printed=$("${@:2}") && [[ $printed == *"$1"* ]]
}

# ticks FIRST LAST: numbered events.
ticks() {
    seq -f '<tick xmlns="urn:example:clock"><n>%g</n></tick>' "$1" "$2"
}
