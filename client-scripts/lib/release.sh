# shellcheck shell=bash
# Undo an attachment from the top down: file system, device, helpers, record. Each step asks the system
# what is really there, so the same code undoes a finished attachment, half of one, and one whose server
# has gone. A step that cannot be done safely dies and keeps the record, for another try.
# This runs in an exit trap, where a bare `return` gives the status from before the trap.
source "${BASH_SOURCE[0]%/*}/record.sh"
source "${BASH_SOURCE[0]%/*}/partitions.sh"

# file_says FILE LINE: false also when the file has just vanished.
file_says() {
    local line
    { IFS= read -r line <"$1"; } 2>/dev/null && [[ $line == "$2" ]]
}

# Print the recorded device if it still belongs to this attachment. The kernel reuses the names of freed devices.
held_device() {
    local owner file
    if [[ -f $record/driver || -f $record/nbd-owner ]]; then
        # An interrupted helper may have got a device that was never recorded. The kernel knows it by the helper's pid.
        owner=$(recall nbd-owner)
        file=$(recall driver)
        [[ $owner || ! -f $record/$file.process ]] || owner=$(process_id "$file")
        file=$(recall device)
        file=${file#/dev/}
        for file in /sys/block/${file:-nbd*}/pid; do
            if file_says "$file" "$owner"; then
                file=${file%/pid}
                echo "/dev/${file##*/}"
            fi
        done
    elif [[ -f $record/loop ]]; then
        for file in /sys/block/loop*/loop/backing_file; do
            if file_says "$file" "$record/fuse/disk"; then
                file=${file%/loop/backing_file}
                echo "/dev/${file##*/}"
            fi
        done
    elif ! process_ended link || [[ $(mount_sources "$record/fuse") ]]; then
        # The FUSE file is inside the record, so nobody else can have it. The record itself may outlast a reboot.
        recall device
    fi
}

device_released() {
    [[ -z $(held_device) ]]
}

# Print what is mounted on a folder, the topmost last.
mount_sources() {
    findmnt --noheadings --list --nofsroot --nocanonicalize --output SOURCE --mountpoint "$1" || true
}

# Print what logdisk-mount mounted from a device. The FUSE file keeps its name when it holds one partition.
mounted_source() {
    if [[ $1 != "$record"/* && -f $record/partition ]]; then
        echo "${1}p$(recall partition)"
    else
        echo "$1"
    fi
}

# Print what uses a device or its partitions: mount points, swap, or devices stacked on it.
device_users() {
    local holder
    if [[ -b $1 ]]; then
        lsblk --noheadings --list --output MOUNTPOINT "$1"
        for holder in /sys/class/block/"${1##*/}"/{,*/}holders/*; do
            [[ ! -e $holder ]] || echo "/dev/${holder##*/}"
        done
    else
        findmnt --noheadings --list --output TARGET --source "$1" || true
    fi
}

refuse_if_used() {
    local users
    users=$(device_users "$1")
    read -rd '' users <<<"$users" || true
    [[ -z $users ]] || die "$1 is in use by ${users//$'\n'/, }; unmount or close that first"
}

# nbd_is_idle DEVICE HELPER_PID: fail, and set $user, if anything but the helper has the device open.
nbd_is_idle() {
    local pid
    user='a mount that was detached lazily or is in another mount namespace, as of a container'
    "$link_program" unclaimed "device=$1" || return 1
    find /proc/[0-9]*/fd -maxdepth 1 '(' -lname "$1" -o -lname "$1p*" ')' >"$record/openers" 2>/dev/null || true
    while IFS=/ read -r _ _ pid _; do
        user="process $pid"
        [[ $pid == "$2" ]] || return 1
    done <"$record/openers"
}

# Unlike a loop device, an nbd device is disconnected at once, and drops what its users have yet to write.
refuse_if_open() {
    local user
    [[ $1 == /dev/nbd* && ! -f $record/link.failure ]] || return 0
    find_link_program
    # udev opens a device for a moment after each change.
    poll 20 nbd_is_idle "$1" "$(recall nbd-owner)" || die "$1 is in use by $user; end that and try again"
}

# block_readable DEVICE BLOCK SECONDS: the read runs in the background, because no signal can interrupt it.
block_readable() {
    : >"$record/block"
    start_helper reader dd if="$1" of="$record/block" iflag=direct bs=4096 skip="$2" count=1
    poll "$3" process_ended reader && [[ -s $record/block ]]
}

disconnect_nbd() {
    find_link_program
    "$link_program" disconnect "device=$1" || die "could not disconnect $1; see dmesg"
}

# Programs that wait for the server keep their file system busy. So wait until it answers, or their requests fail.
await_server() {
    local device=$1 driver
    driver=$(recall driver)
    [[ ! -f $record/disconnected ]] || return 0
    [[ $device == /dev/nbd* ]] || device=$record/fuse/disk
    if [[ $device == /dev/nbd* ]] && process_ended "$driver"; then
        # Nobody is left to reconnect, or to give up. Two blocks are tried, because one may merely be damaged.
        find_link_program
        "$link_program" stand-alone "device=$device" || true
        block_readable "$device" 0 30 && return 0
        process_ended reader &&
            block_readable "$device" $(($(<"/sys/block/${device#/dev/}/size") / 8 - 1)) 30 && return 0
        warn_of_loss
        disconnect_nbd "$device"
        remember disconnected yes
    elif [[ -f $record/device && ! -f $record/link.failure ]] && ! block_readable "$device" 0 3; then
        process_ended reader || say "waiting for the server, for up to 30 s"
        poll 600 process_ended reader || die "$1 is still busy; try again later"
    fi
}

warn_of_loss() {
    local cause
    cause=$(recall link.failure)
    [[ $warned ]] || say "warning: writes not yet flushed may be lost: ${cause:-the server is gone or failing, or its store is full}"
    warned=yes
}

unmount_file_system() {
    local device=$1 folder source sources
    folder=$(recall mountpoint)
    [[ $folder ]] || return 0
    source=$(mounted_source "$device")
    sources=$(mount_sources "$folder")
    [[ $'\n'$sources$'\n' == *$'\n'"$source"$'\n'* ]] || return 0
    [[ ${sources##*$'\n'} == "$source" ]] || die "something else is mounted over $folder; unmount that first"
    local command=(umount --no-canonicalize)
    [[ -b $device ]] || command=(fusermount3 -u)
    # Programs whose requests have just failed need a moment to close their files.
    if [[ -f $record/disconnected || -f $record/link.failure ]]; then
        warn_of_loss
        poll 3 "${command[@]}" "$folder" 2>/dev/null && return 0
    elif [[ -b $device ]]; then
        # umount says nothing of writes that fail.
        sync --file-system "$folder" 2>/dev/null || warn_of_loss
    fi
    "${command[@]}" "$folder" || die "$folder stays mounted; close what uses it (see 'fuser -vm') and try again"
}

disconnect_device() {
    local device=$1
    refuse_if_used "$device"
    if [[ ! -f $record/disconnected ]]; then
        refuse_if_open "$device"
        flush_with_partitions "$device" 2>/dev/null || warn_of_loss
        hide_partitions "$device"
        case $device in
            /dev/nbd*)
                kill_process "$(recall driver)" # or it would reconnect
                device_released || disconnect_nbd "$device"
                ;;
            /dev/loop*) losetup --detach "$device" ;;
            *) return 0 ;;
        esac
    fi
    poll 30 device_released || die "$device is still open in some program; close it and try again"
}

unmount_fuse_file() {
    if [[ $(mount_sources "$record/fuse") ]]; then
        # The loop driver lets go of the file a moment after it lets go of the device.
        poll 5 fusermount3 -q -u "$record/fuse" ||
            die "$record/fuse/disk is still open in some program; close it and try again"
    fi
}

release_record() {
    local device helper warned=''
    [[ -d $record ]] || return 0
    # Hurrying can make I/O fail for good, so a refusal that is already certain comes first.
    device=$(held_device)
    [[ $device != /dev/* || -f $record/mountpoint ]] || refuse_if_used "$device"
    hurry_link
    # Helpers that are still starting are stopped first, or they could attach or mount behind our back.
    kill_process nbdinfo
    if [[ ! -f $record/device ]]; then
        for helper in nbdfuse overlay-link link; do
            kill_process "$helper"
        done
    fi
    [[ -f $record/mounted ]] || kill_process fuse2fs

    device=$(held_device)
    if [[ $device ]]; then
        await_server "$device"
        unmount_file_system "$device"
        # fuse2fs writes its last changes after the unmount.
        poll 120 process_ended fuse2fs || die "fuse2fs is still writing; try again later"
        disconnect_device "$device"
    fi
    [[ ! -f $record/device ]] || remove_stale_nodes "$(recall device)"
    unmount_fuse_file
    # In an attachment that release 1.0 made, nbdfuse serves the file.
    for helper in reader nbdfuse overlay-link nbdkit relay link; do
        kill_process "$helper"
    done
    [[ ! -f $record/link.failure ]] || warn_of_loss
    release_claim
    rm --recursive --force --one-file-system -- "$record"
}
