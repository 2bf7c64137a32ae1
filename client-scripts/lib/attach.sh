# shellcheck shell=bash
# Turn the parsed URI into a device. Until keep_attachment is called, any exit undoes everything.
source "${BASH_SOURCE[0]%/*}/uri.sh"
source "${BASH_SOURCE[0]%/*}/release.sh"
source "${BASH_SOURCE[0]%/*}/layout.sh"

readonly answer_seconds=30  # for the server's first answer
readonly request_seconds=30 # before the kernel gives up on a request

nbd_driver_usable() {
    command -v nbd-client >/dev/null && { [[ -d /sys/module/nbd ]] || modprobe nbd 2>/dev/null; } && [[ -b /dev/nbd0 ]]
}

loop_driver_usable() {
    [[ -w /dev/loop-control ]] || { modprobe loop 2>/dev/null && [[ -w /dev/loop-control ]]; }
}

# Set $method to the one asked for, or to the best one this machine and user have.
choose_method() {
    method=$1
    if [[ $method == auto ]]; then
        if ((EUID == 0)) && nbd_driver_usable; then
            method=nbd
        elif ((EUID == 0)) && loop_driver_usable; then
            method=loop
        else
            method=fuse
        fi
    elif [[ $method != fuse ]]; then
        ((EUID == 0)) || die "--method $method needs root; use sudo, or --method fuse"
        [[ $method != nbd ]] || need nbd-client nbd-client
        "${method}_driver_usable" || die "this kernel offers no $method driver; leave out --method to use what it has"
    fi
    [[ $method != nbd ]] || return 0
    need nbdfuse libnbd-bin
    need fusermount3 fuse3
    [[ -e /dev/fuse ]] || modprobe fuse 2>/dev/null || true
    [[ -w /dev/fuse ]] ||
        die "this needs FUSE, but /dev/fuse is missing or not writable; load the fuse module, or use sudo"
}

describe_method() {
    case $method in
        nbd) printf 'the nbd driver' ;;
        loop) printf 'nbdfuse and a loop device' ;;
        fuse) printf nbdfuse ;;
    esac
}

begin_attachment() {
    open_records
    exit_on_signals
    record=$records/$$-$SRANDOM
    trap 'ignore_signals; release_record' EXIT
    mkdir "$record"
    remember_process command $$
}

keep_attachment() {
    ignore_signals
    trap - EXIT
}

# Set $answer to nbdinfo's output. It runs in the background, so that a signal can end the wait for a silent server.
ask_server() {
    start_process nbdinfo nbdinfo --no-content "$(strict_uri)"
    poll "$answer_seconds" process_ended nbdinfo || {
        kill_process nbdinfo
        remember nbdinfo.log "no answer in $answer_seconds s"
    }
    answer=$(<"$record/nbdinfo.log")
    [[ $answer == *is_read_only:* ]]
}

explain_missing_export() {
    [[ $uri_export != @* ]] || die "the server has no point that old; 'logdisk status' there says how far back it goes"
    die "check the export's name, which 'nbdinfo --list' shows; to give a time, put @ before it"
}

# probe_export WAIT_SECONDS: set $read_only, $connections and $export_bytes.
probe_export() {
    local deadline=$((SECONDS + $1)) answer
    need nbdinfo libnbd-bin
    until ask_server; do
        if ((SECONDS >= deadline)); then
            say "cannot open $uri_text: $answer"
            [[ $answer != *'for export: '* ]] || explain_missing_export
            die "check that the server is running, and the address, the export's name and the TLS settings"
        fi
        sleep 1
    done
    [[ $answer =~ export-size:\ ([0-9]+) ]] || die "nbdinfo gave no size for $uri_text: $answer"
    export_bytes=${BASH_REMATCH[1]}
    read_only=''
    [[ $answer != *'is_read_only: true'* ]] || read_only=yes
    # Each connection to a time such as @-10m could reach a different recovery point.
    connections=1
    [[ $answer != *'can_multi_conn: true'* || $uri_export == @* ]] || connections=4
}

# Die if another record holds this disk: two caches over one disk corrupt its file system.
refuse_if_attached() {
    local record device folder
    find_records export "$1"
    for record in "${found[@]}"; do
        device=$(held_device) folder=$(recall mountpoint)
        if [[ $device && $folder ]]; then
            [[ ! -f $record/partition || ! -b $device ]] ||
                say "note: to use another of its partitions too, run 'mount ${device}pN FOLDER'"
            die "$uri_text is already mounted on $folder; run logdisk-umount on that first"
        elif [[ $device ]]; then
            die "$uri_text is already attached as $device; use that, or run logdisk-detach on it first"
        fi
        process_ended command || die "another command (process $(process_id command)) is attaching $uri_text"
        release_record
    done
}

claim_export() {
    local identity lock
    identity=$(export_identity)
    exec {lock}<"$records"
    flock "$lock"
    # Check in a subshell, so that the exit trap can never release the other attachment's record in place of ours.
    (refuse_if_attached "$identity")
    remember export "$identity"
    exec {lock}<&-
}

# start_relay PREFIX [FILTER PARAMETER...]: put a private nbdkit in front of the export, and point the parsed URI at it.
# PREFIX starts the names of its files in the record.
start_relay() {
    local prefix=$1 filter=${2-} parameters=("export=$uri_export" "${@:3}")
    need nbdkit nbdkit
    if [[ $uri_socket ]]; then
        parameters+=("socket=$uri_socket")
    else
        parameters+=("hostname=$uri_host" "port=$uri_port")
    fi
    [[ -z $uri_tls ]] || parameters+=(tls=require)
    [[ -z $uri_user ]] || parameters+=("tls-username=$uri_user")
    [[ -z $uri_psk_file ]] || parameters+=("tls-psk=$uri_psk_file")
    [[ -z $uri_certificates ]] || parameters+=("tls-certificates=$uri_certificates")
    # With more threads, nbdkit before 1.34 aborts when a client goes away with requests in flight.
    # In the foreground, nbdkit 1.32.5 exits with its parent even unasked, so `timeout 0` is a parent that stays.
    start_process "${prefix}relay" timeout 0 nbdkit --exit-with-parent --threads 1 --unix "$record/${prefix}socket" \
        --pidfile "$record/${prefix}nbdkit.pid" ${filter:+"--filter=$filter"} nbd "${parameters[@]}"
    await_process "${prefix}relay" test -s "$record/${prefix}nbdkit.pid"
    remember_process "${prefix}nbdkit" "$(<"$record/${prefix}nbdkit.pid")"
    uri_socket=$record/${prefix}socket uri_export='' uri_tls='' uri_user='' uri_psk_file='' uri_certificates=''
}

device_has_size() {
    [[ -b $device ]] && ! file_says "/sys/block/${device#/dev/}/size" 0
}

# connect_nbd SECTOR_BYTES
connect_nbd() {
    local options=(-block-size "$1" -connections "$connections" -timeout "$request_seconds")
    # nbd-client supports neither pre-shared keys nor default certificates, so a relay does such TLS for it.
    [[ -z $uri_tls || ($uri_certificates && $uri_host) ]] || start_relay ''
    [[ -z $uri_export ]] || options+=(-name "$uri_export")
    if [[ $uri_tls ]]; then
        options+=(-cacertfile "$uri_certificates/ca-cert.pem" -tlshostname "$uri_host")
        [[ ! -e $uri_certificates/client-cert.pem ]] ||
            options+=(-certfile "$uri_certificates/client-cert.pem" -keyfile "$uri_certificates/client-key.pem")
    fi
    if [[ $uri_socket ]]; then
        options+=(-unix "$uri_socket")
    else
        # nbd-client takes a host name that starts with "nbd" for a device, so capitalise that; DNS ignores case.
        options+=("${uri_host/#nbd/NBD}" "$uri_port")
    fi
    # Given no device, the kernel picks a free one, which cannot race with another client.
    start_process nbd-client nbd-client "${options[@]}"
    poll "$answer_seconds" process_ended nbd-client || die "nbd-client got no answer in $answer_seconds s"
    [[ $(recall nbd-client.log) =~ Connected\ (/dev/nbd[0-9]+) ]] ||
        die "nbd-client failed (in a container, try --method loop): $(recall nbd-client.log)"
    device=${BASH_REMATCH[1]}
    remember device "$device"
    remember nbd-owner "$(<"/sys/block/${device#/dev/}/pid")"
    poll 30 device_has_size || die "$device did not become usable; see dmesg"
}

# The driver needs the sector size before the disk can be read, so a wrong guess costs a second connection.
attach_nbd() {
    local guess=${sector_bytes:-$(default_sector_bytes)}
    connect_nbd "$guess"
    read_layout "$device"
    ((sector_bytes != guess)) || return 0
    disconnect_device "$device"
    rm "$record/device" "$record/nbd-owner"
    connect_nbd "$sector_bytes"
    read_layout "$device"
}

start_nbdfuse() {
    mkdir --parents "$record/fuse"
    start_process nbdfuse nbdfuse --connections "$connections" --pidfile "$record/nbdfuse.ready" \
        ${read_only:+--readonly} "$record/fuse/disk" "$(strict_uri)"
    await_process nbdfuse test -s "$record/nbdfuse.ready"
    device=$record/fuse/disk
    remember device "$device"
}

attach_fuse() {
    start_nbdfuse
    read_layout "$device"
}

# Make nbdfuse's file hold one partition alone. e2fsck takes an offset too, but drops it after replaying a journal.
narrow_to_partition() {
    rm "$record/device" "$record/nbdfuse.ready"
    stop_nbdfuse
    start_relay part- offset "offset=${starts[$1]}" "range=${sizes[$1]}"
    start_nbdfuse
}

attach_loop() {
    attach_fuse
    remember loop yes
    device=$(losetup --find --show --partscan --sector-size "$sector_bytes" ${read_only:+--read-only} "$device")
    remember device "$device"
}

expose_partitions() {
    local number
    [[ -b $device ]] || return 0
    for number in "${!starts[@]}"; do
        ((number == 0)) || expose_partition "$device" "$number" "${starts[number]}" "${sizes[number]}" ||
            say "warning: partition $number has no device; it may overlap another, or end beyond the disk"
    done
}

# attach_export overlay|'': set $device and read its layout.
# Call choose_method, begin_attachment and probe_export first.
attach_export() {
    if [[ $1 ]]; then
        # One shared connection keeps the overlay on one recovery point.
        start_relay '' cow shared=true
        read_only=''
    elif [[ -z $read_only ]]; then
        claim_export
    fi
    "attach_$method"
}
