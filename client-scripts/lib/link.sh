# shellcheck shell=bash
# Run logdisk-link, the program that holds an attachment's connection to the server, and replaces it when it is lost.
# shellcheck disable=SC2154 # each command sets $scripts

link_program=''
hurry_lock=''

# Set $link_program. An installation has it beside the commands, and a checkout in its build folder.
find_link_program() {
    local folder
    for folder in "$scripts" ${LOGDISK_BUILD:+"$LOGDISK_BUILD"} "${scripts%/*}/build"; do
        [[ $folder == /* ]] || folder=$PWD/$folder
        link_program=$folder/logdisk-link
        [[ ! -x $link_program ]] || return 0
    done
    link_program=$(command -v logdisk-link) ||
        die "logdisk-link is missing; install the logdisk package, or build the checkout as its README says"
}

# I/O may wait for the server without limit, but a command must end. While this lock is held, logdisk-link gives up on
# a server that stays away. The lock ends with the command, however that ends.
hurry_link() {
    close_hurry_lock
    exec {hurry_lock}<>"$record/link.hurry"
    flock --shared "$hurry_lock"
}

# A program that this command started may share the lock and live on.
stop_hurrying() {
    flock --unlock "$hurry_lock"
}

close_hurry_lock() {
    [[ -z $hurry_lock ]] || exec {hurry_lock}>&-
}

# start_link NAME drive|file|relay KEY=VALUE...: set $linked to the device, the file or the socket.
start_link() {
    rm --force "$record/$1.ready"
    start_process "$1" "$link_program" "$2" "record=$record/$1" "${@:3}"
    poll 120 ready_or_ended "$1" test -s "$record/$1.ready" || die "logdisk-link was not ready after 120 s"
    [[ -s $record/$1.ready ]] || return 1
    # shellcheck disable=SC2034 # for the caller
    IFS= read -r linked <"$record/$1.ready" || true
}

# Print a name for this machine that a reboot does not change. The server gives a seat its own disk back.
seat() {
    local digest
    digest=$({
        cat /etc/machine-id /sys/class/dmi/id/product_uuid 2>/dev/null || true
        printf '%s\n' "$HOSTNAME" "$records"
    } | sha256sum)
    printf %s "${digest:0:16}"
}

# Print SEAT/ATTACHMENT/HOST for a new attachment.
new_identity() {
    local LC_ALL=C host=${HOSTNAME:-unnamed}
    host=${host//[^A-Za-z0-9._-]/_}
    printf '%s/%08x%08x/%s' "$(seat)" "$SRANDOM" "$SRANDOM" "${host:0:63}"
}

release_claim() {
    local patience_ms=5000 report
    [[ -f $record/claim ]] || return 0
    [[ ! -f $record/link.failure ]] || patience_ms=500
    find_link_program
    report=$("$link_program" release "uri=$(recall claim)" "name=$(recall link.name)" resumable=yes verb=release \
        "identity=$(recall identity)" "patience-ms=$patience_ms" 2>&1) ||
        say "note: the disk may still count as mounted here, so another machine may need --takeover: $report"
}
