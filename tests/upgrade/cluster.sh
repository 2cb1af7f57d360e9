# shellcheck shell=bash
# One ledger on loopback, in the current directory, whose processes are of either release.
# OLD and NEW are the directories of the two releases' binaries.

readonly CONFIG=(--config ledger/cluster.toml) PLAYERS=(p0 p1 p2 p3 p4)
declare -A process_of

say() { echo "${SECONDS}s: $*"; }

# is_refused WORDS COMMAND...
is_refused() {
    local said
    if said=$("${@:2}" 2>&1) || [[ $said != *"$1"* ]]; then
        fail "${*:2} should fail with \"$1\", and said: $said"
    fi
    say "refused: $said"
}

# spawn NAME COMMAND...: with its errors in NAME.log, and for ten minutes at most.
spawn() {
    timeout --foreground --signal KILL 600 "${@:2}" 2>>"$1.log" <&0 &
    process_of[$1]=$!
}

# signal SIGNAL NAME: to the command itself, since `timeout` cannot pass KILL on.
signal() {
    local child
    read -r child < <(cat "/proc/${process_of[$2]}/task/${process_of[$2]}/children"; echo) || true
    [[ -n $child ]] && kill "-$1" "$child"
}

# finish NAME: waits for its end, and has its exit status.
finish() {
    local process=${process_of[$1]}
    unset "process_of[$1]"
    wait "$process"
}

kill_all() {
    local name
    for name in "${!process_of[@]}"; do
        signal KILL "$name" || true
    done
    wait
} 2>/dev/null

# start DIRECTORY NAME
start() {
    local program=fl-replica
    [[ $2 != a* ]] || program=fl-master
    spawn "$2" "$1/$program" "${CONFIG[@]}" --name "$2" --log-level info </dev/null
}

stop() {
    signal TERM "$1" || fail "$1 is not running"
    finish "$1" || fail "$1 did not exit cleanly"
}

# status_is FILTER: as jq judges `fl status --json`.
status_is() {
    "$NEW/fl" status "${CONFIG[@]}" --json >status.log 2>/dev/null && jq -e "$1" status.log >/dev/null
}

# Alert mode is no obstacle to the next step, and on a busy machine it lasts for minutes.
wait_for_health() {
    eventually status_is '.problems - ["it is in alert mode"] == []'
}

# client DIRECTORY PLAYER ARGUMENT...
client() {
    "$1/fl-client" "${CONFIG[@]}" --player "${@:2}"
}

# Each player's client, of the old release, appends "PLAYER 1", "PLAYER 2", ... in one session.
start_load() {
    local player
    for player in "${PLAYERS[@]}"; do
        spawn "$player.client" "$OLD/fl-client" "${CONFIG[@]}" --player "$player" \
            append --json --timeout 3m < <(numbered_lines "$player") >"$player.receipts"
    done
}

numbered_lines() {
    local line=0
    until [[ -e enough ]]; do
        echo "$1 $((++line))"
        sleep 0.05
    done
    echo "$line" >"$1.sent"
}

stop_load() {
    local player
    touch enough
    for player in "${PLAYERS[@]}"; do
        finish "$player.client" || fail "the client of $player failed"
        has_lines "$player.receipts" "$(<"$player.sent")" || fail "$player lacks receipts"
    done
}

has_lines() { (($(wc -l <"$1") >= $2)); }

# wait_for_commits PLAYER...: until each one's client has a second's worth of further receipts.
wait_for_commits() {
    local player
    local -A due
    for player; do
        due[$player]=$(($(wc -l <"$player.receipts") + 20))
    done
    for player; do
        eventually has_lines "$player.receipts" "${due[$player]}"
    done
}

# The ledger that the receipts promise, a transaction a line. Their positions must leave no gap.
acknowledged() {
    local player
    for player in "${PLAYERS[@]}"; do
        jq -r --arg player "$player" '"\(.position) \($player) \(.line)"' "$player.receipts"
    done | sort -n | awk '$1 != NR - 1 { exit 1 } { print $2, $3 }'
}
