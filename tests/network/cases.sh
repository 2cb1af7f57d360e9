# shellcheck shell=bash
# Each case also proves that its fault took effect.

case_wildcard_bind_answers_from_the_address_asked() {
    ip -n h0 address add 192.0.2.20/24 dev eth0
    init 3
    sed -i 's/^address = "192.0.2.10:7100"/address = "192.0.2.20:7100"\nlisten = "0.0.0.0:7100"/' \
        "$CONFIG"
    filter h5 input ip saddr 192.0.2.10 counter drop
    for player in p0 p1 p2; do start $player; done
    on h0 ss -uln | grep -F 0.0.0.0:7100
    append p0 500
    all_hold_expected p0 p1 p2
    test "$(matched h5)" -eq 0
}

case_ipv4_and_ipv6_players_in_one_committee() {
    for i in 0 1 5; do ip -n "h$i" address add "2001:db8::1$i/64" dev eth0 nodad; done
    "$FL" init ledger --players 2 --hosts 192.0.2.10,2001:db8::11
    for player in p0 p1; do start $player; done
    append p0 500
    append p1 500
    all_hold_expected p0 p1
}

case_a_host_that_does_not_resolve_is_named() {
    "$FL" init ledger --players 2 --hosts bank0.test,bank1.test
    local status=0
    on h0 "$FL" replica --config "$CONFIG" --name p0 2>refused.log || status=$?
    test $status -eq 1
    logs refused "\`bank0.test\` does not resolve"

    # A peer's name is only warned of, since it may come to resolve.
    echo "192.0.2.10 bank0.test" >>hosts
    start p0
    eventually logs p0 "\`bank1.test\` does not resolve"
    echo "192.0.2.11 bank1.test" >>hosts
    start p1
    append p0 10
    all_hold_expected p1
}

case_a_name_moves_to_a_new_address() {
    for i in 0 1 2; do echo "192.0.2.1$i bank$i.test"; done >>hosts
    "$FL" init ledger --players 3 --hosts bank0.test,bank1.test,bank2.test
    for player in p0 p1 p2; do start $player; done
    append p2 100
    stop p2
    local moved
    moved=$(sed 's/192.0.2.12/192.0.2.13/' hosts)
    echo "$moved" >hosts
    # p2 cannot find the others, so they must find it.
    sed 's/bank\([01]\).test/lost\1.test/' "$CONFIG" >ledger/lost.toml
    HOST=h3 CONFIG=ledger/lost.toml start p2
    append p2 100
    all_hold_expected p0 p1 p2
    logs p0 "is at 192.0.2.13"
}

case_a_clients_port_changes_in_the_middle_of_an_append() {
    init 1
    start p0
    mkfifo lines
    client p0 append --json <lines >receipts &
    local appender=$! port
    exec 3>lines
    seq 1 100 | tee expected >&3
    eventually grep -q '"line":100,' receipts
    port=$(on h5 ss -Huan | awk '{ sub(/.*:/, "", $4); print $4 }')
    filter h5 input udp dport "$port" drop
    filter h5 input udp dport 4000 counter udp dport set "$port"
    filter h5 output udp sport "$port" udp sport set 4000
    seq 101 200 | tee -a expected >&3
    exec 3>&-
    wait $appender
    test "$(matched h5)" -gt 0
    all_hold_expected p0
}

case_a_path_drops_datagrams_over_1280_bytes() {
    # Whole GSO batches would pass the bridge's check of their size.
    for i in {0..5}; do ip -n "h$i" link set eth0 gso_max_segs 1; done
    ip link set port1 mtu 1280
    init 3
    for player in p0 p1 p2; do start $player; done
    append p0 500
    append p1 500
    all_hold_expected p0 p1 p2
    logs p0 "set \`mtu\`"
    metric p0 'link_mtu_bytes{peer="p1"}' -le 1280
}

case_the_own_interface_carries_only_1280_bytes() {
    ip -n h0 link set eth0 mtu 1280
    init 2
    for player in p0 p1; do start $player; done
    append p0 500
    all_hold_expected p0 p1
    logs p0 "set \`mtu\`"
    metric p0 send_failures_total -gt 0
    metric p0 'link_mtu_bytes{peer="p1"}' -eq 1280
}

case_segmentation_offload_can_be_turned_off() {
    init 2
    filter h0 output udp length '>' 1500 counter
    filter h1 output udp length '>' 1500 counter
    start p0 FL_SEGMENTATION_OFFLOAD=off
    start p1
    for player in p0 p1; do append $player 500; done
    all_hold_expected p0 p1
    metric p0 segmentation_offload -eq 0
    test "$(matched h0)" -eq 0
    test "$(matched h1)" -gt 0
}

case_a_client_follows_a_name_that_is_corrected_while_it_waits() {
    echo "192.0.2.10 bank0.test" >>hosts
    "$FL" init ledger --players 1 --hosts bank0.test
    start p0
    local wrong right
    right=$(cat hosts)
    wrong=${right/192.0.2.10/192.0.2.13}
    echo payment >input
    for command in "append input" "read --fresh --from 0"; do
        echo "$wrong" >hosts
        filter h3 input udp dport 7100 counter drop
        # shellcheck disable=SC2086
        client p0 $command >output &
        eventually has_matched h3
        echo "$right" >hosts
        wait $!
        on h3 nft delete table ip lab
    done
    test "$(cat output)" = payment
}

case_segmentation_offload_fails_at_send_time() {
    init 3
    for player in p0 p1 p2; do start $player LD_PRELOAD="$KERNEL_SHIM" BREAK_OFFLOAD=1; done
    append p0 2000
    all_hold_expected p0 p1 p2
    logs p0 "segmentation offload fails"
    metric p0 segmentation_offload -eq 0
    metric p0 send_failures_total -eq 0
}

case_the_default_socket_buffer() {
    init 4
    for player in p0 p1 p2 p3; do start $player LD_PRELOAD="$KERNEL_SHIM" BUFFER_LIMIT=212992; done
    for player in p0 p1 p2 p3; do append $player 5000; done
    all_hold_expected p0 p3
    logs p0 net.core.rmem_max
    metric p0 receive_buffer_bytes -eq $((2 * 212992))
}

case_a_full_send_buffer() {
    on h0 tc qdisc add dev eth0 root tbf rate 20mbit burst 16kb limit 4mb
    init 3
    start p0 LD_PRELOAD="$KERNEL_SHIM" BUFFER_LIMIT=16384
    for player in p1 p2; do start $player; done
    append p0 1000
    all_hold_expected p1 p2
    metric p0 send_stalls_total -gt 0
}

case_a_one_way_partition() {
    init 5 --patience 2s
    for name in p0 p1 p2 p3 p4 a0; do start $name; done
    append p1 100
    filter h2 input ip saddr 192.0.2.11 counter drop
    for player in p1 p2 p1 p2; do append $player 100; done
    all_hold_expected p1 p2
    test "$(matched h2)" -gt 0
    on h2 nft delete table ip lab
    eventually metric p2 'link_up{peer="p1"}' -eq 1
    append p1 100
    all_hold_expected p0 p1 p2 p3 p4
    metric a0 configuration -eq 0
}

case_a_wall_clock_jumps() {
    local clock=(LD_PRELOAD="$FAKETIME_LIBRARY" FAKETIME_TIMESTAMP_FILE="$PWD/offset"
        FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1)
    echo +0 >offset
    init 4 --delta 1s --patience off
    for name in p0 p1 a0; do start $name "${clock[@]}"; done
    for player in p2 p3; do start $player; done
    for days in +3650 -3650; do
        append p0 100
        echo "${days}d" >offset.new
        mv offset.new offset
        append p0 100
        append p2 100
        # Its new links must be taken, although its clock may be behind that of its old ones.
        stop p1
        start p1 "${clock[@]}"
        eventually grep "^$(date -u -d "$days days" +%Y)-" p1.log
    done
    append p1 100
    all_hold_expected p0 p1 p2 p3
    metric a0 configuration -eq 0
}

case_promtool_accepts_the_metrics() {
    init 3
    for name in p0 p1 p2 a0; do start $name; done
    append p1 100
    eventually metric p0 ledger_transactions -eq 100
    for name in p0 a0; do page $name | promtool check metrics; done
}
