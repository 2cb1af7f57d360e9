# shellcheck shell=bash
# One case's network: hosts h0 to h5 at 192.0.2.10 to .15 on a bridge. Player pI runs on hI,
# the master on h0 and the clients on h5.

CONFIG=ledger/cluster.toml
declare -A process_of

on() { ip netns exec "$@"; }

enter_lab() {
    mkdir -p /run/netns
    mount -t tmpfs tmpfs /run/netns
    echo "hosts: files" >nsswitch.conf
    echo "127.0.0.1 localhost" >hosts
    mount --bind nsswitch.conf /etc/nsswitch.conf
    mount --bind hosts /etc/hosts
    ip link add name hub up type bridge
    for i in {0..5}; do
        ip netns add "h$i"
        ip link add name "port$i" master hub up type veth peer name eth0 netns "h$i"
        ip -n "h$i" address add "192.0.2.1$i/24" dev eth0
        ip -n "h$i" link set eth0 up
        ip -n "h$i" link set lo up
    done
}

# init PLAYERS [FLAG...]
init() {
    local hosts
    hosts=$(seq -s, -f '192.0.2.1%g' 0 $(($1 - 1)))
    "$FL" init ledger --players "$1" --hosts "$hosts" "${@:2}"
}

# start NAME [VARIABLE=VALUE...]: on the host of its number, or on $HOST.
start() {
    local name=$1 command=replica port=9000
    [[ $name == p* ]] || command=master port=9001
    ip netns exec "${HOST:-h${name:1}}" env "${@:2}" "$FL" "$command" --config "$CONFIG" \
        --name "$name" --metrics "127.0.0.1:$port" --log-level info 2>"$name.log" &
    process_of[$name]=$!
    eventually logs "$name" listening
}

# With SIGINT, so that a member keeps its seat.
stop() {
    kill -INT "${process_of[$1]}"
    wait "${process_of[$1]}"
}

logs() { grep -qsF -- "$2" "$1.log"; }

# client PLAYER ARGUMENT...
client() { on h5 "$FL" client --config "$CONFIG" --timeout 60s --player "$@"; }

# append PLAYER COUNT: lines of 1,000 bytes, which also go to the file `expected`.
append() {
    seq -f "$1-$RANDOM-%0990g" "$2" | tee -a expected | client "$1" append >/dev/null
}

# all_hold_expected PLAYER...
all_hold_expected() {
    for player in "$@"; do
        client "$player" read --fresh --from 0 | cmp - expected
    done
}

page() {
    local port=9000
    [[ $1 == p* ]] || port=9001
    on "h${1:1}" curl --noproxy '*' -fsS "http://127.0.0.1:$port/metrics"
}

# metric NAME SERIES OPERATOR NUMBER, as in: metric p0 clients -gt 0
metric() {
    local value
    value=$(page "$1" | awk -v series="fairledger_$2" '$1 == series { print $2 }')
    test "$value" "$3" "$4"
}

# filter HOST HOOK RULE...
filter() {
    on "$1" nft "add table ip lab; add chain ip lab $2 { type filter hook $2 priority 0; }"
    on "$1" nft add rule ip lab "${@:2}"
}

# The packets that a host's counting rules have matched.
matched() {
    on "$1" nft list table ip lab | awk '
        { for (i = 1; i < NF; i++) if ($i == "packets") sum += $(i + 1) } END { print sum + 0 }'
}

has_matched() { test "$(matched "$1")" -gt 0; }
