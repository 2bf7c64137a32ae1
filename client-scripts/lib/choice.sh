# shellcheck shell=bash
# Decide which file system of an attached disk to mount, from what layout.sh has read.
# shellcheck disable=SC2154 # attach.sh sets the device, its URI and its layout

readonly open_it_yourself='attach the disk with logdisk-attach and open that with its own tools'

# refuse_with_list MESSAGE
refuse_with_list() {
    local number
    say "$1"
    for number in "${!starts[@]}"; do
        [[ $number != 0 || ${kinds[0]} ]] || continue
        list_partition "$device" "$number" "$number"
    done
    exit 1
}

# True for LUKS, LVM and the like, which hide file systems inside them.
is_container() {
    [[ ${roles[$1]} == crypto || ${roles[$1]} == raid ]]
}

require_file_system() {
    local place=$uri_text
    [[ ${roles[$1]} != filesystem ]] || return 0
    (($1 == 0)) || place="partition $1 of $uri_text"
    ! is_container "$1" || die "$place holds $(describe_contents "$1"), not a file system; $open_it_yourself"
    [[ -z $table ]] || refuse_with_list "$place holds no file system; choose another with --partition N:"
    [[ -z ${kinds[0]} ]] || die "$place holds ${kinds[0]}, not a file system; to use that, run logdisk-attach"
    die "found no file system on $uri_text; if the disk is new, format it with logdisk-mkfs"
}

choose_only_file_system() {
    local number choices=() containers=() cause="$uri_text holds a partition table"
    for number in "${!starts[@]}"; do
        [[ ${roles[number]} != filesystem ]] || choices+=("$number")
        ! is_container "$number" || containers+=("$number")
    done
    if ((${#choices[@]} > 1)); then
        refuse_with_list "$cause and several file systems; choose one with --partition N:"
    elif ((${#choices[@]} == 0)); then
        ((${#containers[@]} == 0)) ||
            refuse_with_list "$cause, but its file systems are inside another layer; $open_it_yourself:"
        ((${#starts[@]} > 1)) ||
            die "$cause ($table) that is empty, damaged or cut short; attach it with logdisk-attach, and run fdisk"
        refuse_with_list "$cause ($table) but no file system was found; examine it with logdisk-attach"
    fi
    partition=${choices[0]}
    # The only file system may be a mere /boot.
    for number in "${containers[@]}"; do
        say "note: partition $number holds $(describe_contents "$number"); for its files, $open_it_yourself"
    done
}

# Set $partition, unless the user has, and $type. Partition 0 is the whole disk.
choose_file_system() {
    [[ -z $sector_doubt ]] || die "$sector_doubt; say which with --sector-size, and look first with -o ro"
    if [[ -z $table ]]; then
        ((${partition:=0} == 0)) || die "$uri_text has no partition table; leave out --partition"
    elif [[ -z $partition ]]; then
        choose_only_file_system
    elif [[ -z ${starts[partition]-} ]]; then
        refuse_with_list "$uri_text has no partition $partition that can hold files; choose one with --partition N:"
    fi
    require_file_system "$partition"
    ((starts[partition] + sizes[partition] <= export_bytes)) ||
        die "partition $partition runs beyond the end of the disk; import it again into a disk as large as the source"
    # shellcheck disable=SC2034 # for logdisk-mount
    type=${kinds[partition]}
}
