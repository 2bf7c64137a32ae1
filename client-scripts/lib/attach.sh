# shellcheck shell=bash
# Turn the parsed URI into a device. Until keep_attachment is called, any exit undoes everything.
source "${BASH_SOURCE[0]%/*}/uri.sh"
source "${BASH_SOURCE[0]%/*}/release.sh"
source "${BASH_SOURCE[0]%/*}/layout.sh"

readonly answer_seconds=30 # for the server's first answer

patience_ms=''     # without limit
verb=''            # how a client that writes introduces itself to the server
device_link='link' # the helper that makes the device
volume=''          # the name in VOLUME, VOLUME@live-TOKEN or VOLUME@TIME, once the server has shown it to be a volume's

nbd_driver_usable() {
    { [[ -d /sys/module/nbd ]] || modprobe nbd 2>/dev/null; } && [[ -b /dev/nbd0 ]]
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
        "${method}_driver_usable" || die "this kernel offers no $method driver; leave out --method to use what it has"
    fi
    [[ $method != nbd ]] || return 0
    need fusermount3 fuse3
    [[ -e /dev/fuse ]] || modprobe fuse 2>/dev/null || true
    [[ -w /dev/fuse ]] ||
        die "this needs FUSE, but /dev/fuse is missing or not writable; load the fuse module, or use sudo"
}

describe_method() {
    case $method in
        nbd) printf 'the nbd driver' ;;
        loop) printf 'a FUSE file and a loop device' ;;
        fuse) printf 'a FUSE file' ;;
    esac
}

begin_attachment() {
    find_link_program
    open_records
    exit_on_signals
    record=$records/$$-$SRANDOM
    trap 'ignore_signals; release_record' EXIT
    mkdir "$record"
    remember_process command $$
    hurry_link
}

keep_attachment() {
    ignore_signals
    trap - EXIT
    stop_hurrying
}

# ask_server EXPORT: set $answer to nbdinfo's output.
# It runs in the background, so that a signal can end the wait for a silent server.
ask_server() {
    local uri_export=$1
    start_process nbdinfo nbdinfo --no-content "$(strict_uri)"
    poll "$answer_seconds" process_ended nbdinfo || {
        kill_process nbdinfo
        remember nbdinfo.log "no answer in $answer_seconds s"
    }
    answer=$(<"$record/nbdinfo.log")
    [[ $answer == *is_read_only:* ]]
}

answer_is_refusal() {
    [[ $answer == *'for export: '* ]]
}

answer_is_live_disk() {
    [[ $answer == *$'\n\tdescription: the live disk'* ]]
}

# The server's own grammar decides, since that is what keeps a volume's snapshots from being named like times.
may_name_time_of_volume() {
    [[ $uri_export =~ ^[A-Za-z0-9_][A-Za-z0-9._-]*@ ]] && "$link_program" is-time "text=${uri_export#*@}"
}

# Ask about the parsed URI's export. Only the server knows whether foo@10:30 is a time or a snapshot of the main disk.
ask_about_export() {
    if [[ -z $volume ]] && may_name_time_of_volume; then
        ask_server "${uri_export%%@*}" || answer_is_refusal || return 1
        if answer_is_live_disk; then
            volume=${uri_export%%@*}
            resolve_export_time
        fi
    fi
    ask_server "$uri_export"
}

explain_missing_export() {
    local reason
    ! names_a_time || die "the server has no point that old; 'logdisk status' there says how far back it goes"
    [[ -z $volume ]] ||
        die "the volume has no point that old; 'logdisk snapshot list --history --volume $volume' there lists them"
    reason=$("$link_program" why "uri=$(strict_uri)" "name=$uri_export" patience-ms=5000 2>/dev/null) || true
    [[ -z $reason ]] || say "$reason"
    # The server itself gave out a name to resume by, so that one is not mistyped.
    [[ -z $reason || ! $uri_export =~ @(live|point)- ]] || exit 1
    die "check the export's name, which 'nbdinfo --list' shows; to give a time, put @ before it"
}

# probe_export WAIT_SECONDS: set $read_only, $export_bytes, $volume, and $resume_name if the server offers one.
probe_export() {
    local deadline=$((SECONDS + $1)) answer
    need nbdinfo libnbd-bin
    until ask_about_export; do
        if ((SECONDS >= deadline)); then
            say "cannot open $uri_text: $answer"
            ! answer_is_refusal || explain_missing_export
            die "check that the server is running, and the address, the export's name and the TLS settings"
        fi
        sleep 1
    done
    [[ $answer =~ export-size:\ ([0-9]+) ]] || die "nbdinfo gave no size for $uri_text: $answer"
    export_bytes=${BASH_REMATCH[1]}
    read_only=''
    [[ $answer != *'is_read_only: true'* ]] || read_only=yes
    ! answer_is_live_disk || volume=${uri_export%%@*}
    local pattern=$'\n\tdescription: (the live disk of logdisk server [^;]*; )?'
    pattern+='resume as ([A-Za-z0-9._-]*@(live|point)-[^;[:space:]]+)'
    resume_name=''
    [[ ! $answer =~ $pattern ]] || resume_name=${BASH_REMATCH[2]}
}

# refuse_if_attached FACT VALUE: die if another record holds this disk. Two caches over one disk corrupt it.
refuse_if_attached() {
    local record device folder
    find_records "$1" "$2"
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

reserve_export() {
    local address lock
    address=$(export_identity "$volume")
    exec {lock}<"$records"
    flock "$lock"
    # Check in a subshell, so that the exit trap can never release the other attachment's record in place of ours.
    (
        refuse_if_attached export "$address"
        # The name to resume by is the same at each of the server's addresses.
        [[ -z $resume_name ]] || refuse_if_attached link.name "$resume_name"
    )
    remember export "$address"
    [[ -z $resume_name ]] || remember link.name "$resume_name"
    exec {lock}<&-
}

use_socket() {
    uri_socket=$1 uri_host='' uri_export='' uri_tls='' uri_user='' uri_psk_file='' uri_certificates=''
}

# link_to_server drive|file|relay [KEY=VALUE]...: set $linked.
link_to_server() {
    start_link link "$@" "uri=$(strict_uri)" "label=$uri_text" "name=${resume_name:-$uri_export}" \
        "resumable=${resume_name:+yes}" "verb=$verb" "identity=$(recall identity)" "patience-ms=$patience_ms" ||
        explain_link_failure link
    [[ $verb != claim && $verb != takeover ]] || verb=resume resume_name=$(recall link.name)
}

explain_link_failure() {
    local report
    report=$(recall "$1.log")
    [[ $report != 'the nbd driver'* ]] || report+='; in a container, try --method loop'
    die "cannot attach $uri_text: ${report%$'\n'}"
}

# Put logdisk-link and a private nbdkit that keeps all writes in front of the export, and point the parsed URI at that.
start_overlay() {
    local linked
    need nbdkit nbdkit
    link_to_server relay
    # With more threads, nbdkit before 1.34 aborts when a client goes away with requests in flight.
    # In the foreground, nbdkit 1.32.5 exits with its parent even unasked, so `timeout 0` is a parent that stays.
    start_process relay timeout 0 nbdkit --exit-with-parent --threads 1 --unix "$record/socket" \
        --pidfile "$record/nbdkit.pid" --filter=cow nbd "socket=$linked" shared=true
    await_process relay test -s "$record/nbdkit.pid"
    remember_process nbdkit "$(<"$record/nbdkit.pid")"
    use_socket "$record/socket"
    device_link=overlay-link
}

# link_device drive|file [KEY=VALUE]...: start the logdisk-link that makes the device, and set $device.
link_device() {
    local linked
    if [[ $device_link == link ]]; then
        link_to_server "$@"
    else
        start_link "$device_link" "$@" "uri=$(strict_uri)" "label=$uri_text" || explain_link_failure "$device_link"
    fi
    device=$linked
    remember device "$device"
}

device_has_size() {
    [[ -b $device ]] && ! file_says "/sys/block/${device#/dev/}/size" 0
}

# connect_nbd SECTOR_BYTES
connect_nbd() {
    remember driver "$device_link"
    link_device drive "sector-bytes=$1"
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

attach_fuse() {
    mkdir "$record/fuse"
    link_device file "folder=$record/fuse"
    read_layout "$device"
}

# Make the FUSE file hold one partition alone. e2fsck takes an offset too, but drops it after replaying a journal.
narrow_to_partition() {
    rm "$record/device"
    unmount_fuse_file
    kill_process "$device_link"
    link_device file "folder=$record/fuse" "start=${starts[$1]}" "bytes=${sizes[$1]}"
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

# attach_export overlay|attach|claim|takeover: set $device and read its layout.
# Call choose_method, begin_attachment and probe_export first.
attach_export() {
    if [[ -z $resume_name ]]; then
        say "note: this server cannot resume a connection, so I/O waits through a stall but fails if it restarts"
        [[ $1 != takeover ]] || die "nor can it cut off another machine; unmount the disk there, and leave out --takeover"
    fi
    if [[ $1 == overlay ]]; then
        start_overlay
        read_only=''
    elif [[ -z $read_only ]]; then
        reserve_export
        if [[ $resume_name ]]; then
            verb=$1
            remember identity "$(new_identity)"
            [[ $verb == attach ]] || remember claim "$(strict_uri)"
        fi
    fi
    "attach_$method"
}
