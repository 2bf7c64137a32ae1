# shellcheck shell=bash
# Each attachment has a record: a folder of small files that says what was set up, so that a later
# command can undo exactly that. $record is the one being worked on.
#
#   export       which disk, if it is writable       device       what logdisk-attach printed
#   mountpoint   where logdisk-mount mounted it      nbd-owner    what the kernel shows as the device's pid
#   NAME.process a helper's pid and start time       NAME.log     what that helper printed
#   loop         a loop device is used               partition    the number of the mounted one, if any
#   driver       the helper that got an nbd device   identity     what this attachment calls itself to the server
#   claim        where to release the claim          link.name    the export that a writable disk resumes by
#   link.ready   what logdisk-link offers            link.failure why logdisk-link made I/O fail
#   link.hurry   locked while a command is waiting   mounted, disconnected: that step is done

if ((EUID == 0)); then
    records=/run/logdisk-client
elif [[ -O ${XDG_RUNTIME_DIR-} ]]; then
    records=$XDG_RUNTIME_DIR/logdisk-client
else
    records=/tmp/logdisk-client-$EUID
fi
records=${LOGDISK_CLIENT_STATE:-$records}
record=''
source "${BASH_SOURCE[0]%/*}/link.sh"

# Records name processes to kill and devices to disconnect, so nobody else may be able to write them.
open_records() {
    [[ -d $records ]] || (umask 077 && mkdir --parents -- "$records")
    [[ -O $records && ! -L $records ]] ||
        die "$records is not a folder of this user's; remove it, or set LOGDISK_CLIENT_STATE to another"
    records=$(realpath -- "$records") # as the kernel will spell it
}

remember() {
    printf %s "$2" >"$record/$1"
}

# Print a fact, or nothing if it was never remembered.
recall() {
    local text=''
    [[ ! -f $record/$1 ]] || IFS= read -rd '' text <"$record/$1" || true
    printf %s "$text"
}

# find_records FACT VALUE: set $found to the records that have it.
find_records() {
    local candidate value
    found=()
    for candidate in "$records"/*; do
        value=''
        # Another command may be removing this record just now.
        { IFS= read -rd '' value <"$candidate/$1"; } 2>/dev/null || true
        if [[ $value == "$2" ]]; then
            found+=("$candidate")
        fi
    done
}

# Set $start_time for process $1, and fail if it has ended. A pid can be reused, but not with the same start time.
read_start_time() {
    local stat fields
    { read -r stat <"/proc/$1/stat"; } 2>/dev/null || return 1
    read -ra fields <<<"${stat##*) }"
    start_time=${fields[19]}
    [[ ${fields[0]} != Z ]]
}

# remember_process NAME PID
remember_process() {
    local start_time
    read_start_time "$2" || start_time=ended
    remember "$1.process" "$2 $start_time"
}

process_id() {
    local process
    process=$(<"$record/$1.process")
    printf %s "${process% *}"
}

# Polling loops call this, so it avoids $(...): if a trap fires just as a $(...) starts, bash 5.2 fails to parse the
# trap and exits with 2.
process_ended() {
    local pid started start_time
    [[ -f $record/$1.process ]] || return 0
    read -r pid started <"$record/$1.process" || true
    ! read_start_time "$pid" || [[ $start_time != "$started" ]]
}

# start_helper NAME COMMAND...: run a helper that outlives this command and its terminal.
start_helper() {
    (close_hurry_lock && cd / && exec setsid "${@:2}") </dev/null &>"$record/$1.log" &
    remember_process "$1" $!
    disown $!
}

# start_process NAME COMMAND...: the same while signals are not ignored, since one could lose track of the helper.
start_process() {
    defer_signals
    start_helper "$@"
    exit_on_signals
}

# await_process NAME COMMAND...: wait until COMMAND says the helper is ready, or die with the helper's output.
await_process() {
    poll 60 ready_or_ended "$@" || die "$1 was not ready after 60 s; check that the server still answers"
    ! process_ended "$1" || die "$1 failed: $(recall "$1.log")"
}

ready_or_ended() {
    "${@:2}" || process_ended "$1"
}

kill_process() {
    process_ended "$1" && return 0
    kill -KILL "$(process_id "$1")" 2>/dev/null || true
    poll 30 process_ended "$1" || die "$1 (process $(process_id "$1")) does not end"
}

pending_exit=''

defer_signals() {
    trap 'pending_exit=129' HUP
    trap 'pending_exit=130' INT
    trap 'pending_exit=143' TERM
}

exit_on_signals() {
    trap 'exit 129' HUP
    trap 'exit 130' INT
    trap 'exit 143' TERM
    [[ -z $pending_exit ]] || exit "$pending_exit"
}

ignore_signals() {
    trap '' HUP INT TERM PIPE
}
