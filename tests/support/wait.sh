# shellcheck shell=bash
# Failing and waiting, for the tests that are shell scripts.

fail() {
    echo "$*" >&2
    exit 1
}

# eventually COMMAND...: tries for two minutes, which only turns a hang into a failure.
eventually() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || fail "never true: $*"
        sleep 0.1
    done
}
