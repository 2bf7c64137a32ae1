# shellcheck shell=bash
# Read how a disk is laid out: the sector size that it was made for, and its partitions. Nothing here writes.
# The arrays are indexed by a partition's number, and 0 is the whole disk.
#
#   starts, sizes  in bytes
#   kinds          what blkid calls the contents, such as ext4 or swap; empty if it knows none
#   roles          blkid's class for the contents: filesystem, crypto, raid or other
# shellcheck disable=SC2034,SC2154 # attach.sh sets the export's URI and size, and its callers use the results

sector_bytes='' # detected, unless the user gives it
sector_doubt='' # a message, if the sector size had to be guessed although the partitions hold data

# probe_range DISK NUMBER BLKID_OPTION...
probe_range() {
    local size=$((sizes[$2] < export_bytes - starts[$2] ? sizes[$2] : export_bytes - starts[$2]))
    ((size > 0)) || return 0
    blkid --probe --offset "${starts[$2]}" --size "$size" "${@:3}" "$1" 2>/dev/null || true
}

# identify DISK NUMBER: fill in kinds and roles. For the whole disk, also set $table and $smallest_block.
identify() {
    local tags tag
    tags=$(probe_range "$1" "$2" --output export)
    kinds[$2]='' roles[$2]=''
    while read -r tag; do
        case $2:$tag in
            *:TYPE=*) kinds[$2]=${tag#*=} ;;
            *:USAGE=*) roles[$2]=${tag#*=} ;;
            0:PTTYPE=*) table=${tag#*=} ;;
            0:BLOCK_SIZE=*) smallest_block=${tag#*=} ;;
        esac
    done <<<"$tags"
    # blkid says PMBR for a GPT that was made for another sector size than the device has.
    [[ $table != PMBR ]] || table=gpt
}

# read_partitions DISK SECTOR_BYTES: replace the partitions in the arrays. Set $table_end to where the last one ends.
read_partitions() {
    local listing number start sectors code
    starts=("${starts[0]}") sizes=("${sizes[0]}") kinds=("${kinds[0]}") roles=("${roles[0]}") table_end=0
    [[ $table == dos || $table == gpt ]] || return 0
    listing=$(partx --raw --noheadings --output NR,START,SECTORS,TYPE --sector-size "$2" "$1" 2>/dev/null) || true
    [[ $listing ]] || return 0
    # partx counts in units of 512 bytes, whatever the sector size.
    while read -r number start sectors code; do
        (((start + sectors) * 512 <= table_end)) || table_end=$(((start + sectors) * 512))
        # An extended partition only frames the logical ones, and one that starts at 0 is the whole disk again.
        [[ ! $code =~ ^0x(5|f|85)$ && $start != 0 ]] || continue
        starts[number]=$((start * 512)) sizes[number]=$((sectors * 512))
        identify "$1" "$number"
    done <<<"$listing"
}

has_gpt_header() {
    [[ $(od -An -tx1 -j "$2" -N 8 "$1" 2>/dev/null) == ' 45 46 49 20 50 41 52 54' ]] # "EFI PART"
}

# find_gpt_headers DISK BYTES: print the offset of each. blkid misses a GPT whose first sector is lost, and wipefs one
# that was made for another sector size, but either can still be recovered.
find_gpt_headers() {
    local offset
    for offset in 512 4096 $(($2 - 4096)) $(($2 - 512)); do
        ! has_gpt_header "$1" "$offset" || echo "$offset"
    done
}

# weigh_table DISK SECTOR_BYTES: set $evidence to the number of signs that the table was made for that sector size.
# A GPT is found only at the right size. A DOS table does not record its size, so the signs are what it points to.
weigh_table() {
    local number
    read_partitions "$1" "$2"
    evidence=0
    [[ $table == gpt ]] && has_gpt_header "$1" "$2" && evidence=1
    for number in "${!starts[@]}"; do
        ((number > 0)) || continue
        # Logical partitions start at 5, and each has a record of its own at a place that depends on the size.
        [[ $table == dos && -z ${kinds[number]} && $number -lt 5 ]] || evidence=$((evidence + 1))
    done
}

# Print the sector size for a disk that shows no other: the server's block, unless that would cut off the disk's end.
default_sector_bytes() {
    echo $((export_bytes % 4096 ? 512 : 4096))
}

detect_sector_size() {
    local evidence for_512
    sector_bytes=$(default_sector_bytes)
    ((smallest_block >= 4096)) || sector_bytes=512
    [[ $table == dos || $table == gpt ]] || return 0

    weigh_table "$1" 512
    for_512=$evidence
    weigh_table "$1" 4096
    if ((table_end > export_bytes || for_512 > evidence)); then
        sector_bytes=512
    elif ((evidence > for_512)); then
        sector_bytes=4096
    elif ((evidence > 0)); then
        sector_doubt="the partition table of $uri_text fits both 512-byte and 4096-byte sectors"
    fi
}

# read_layout DISK: set the arrays, $table (dos, gpt, another type or empty), and $sector_bytes unless the user has.
read_layout() {
    local smallest_block=4096 table_end
    starts=(0) sizes=("$export_bytes") table=''
    identify "$1" 0
    [[ $table || ${kinds[0]} || -z $(find_gpt_headers "$1" "$export_bytes") ]] || table=gpt
    [[ $sector_bytes ]] || detect_sector_size "$1"
    read_partitions "$1" "$sector_bytes"
}

describe_contents() {
    case ${kinds[$1]} in
        '') printf 'no known contents' ;;
        crypto_LUKS) printf 'a LUKS encrypted volume' ;;
        LVM2_member) printf 'an LVM physical volume' ;;
        linux_raid_member) printf 'a member of a RAID array' ;;
        *) printf %s "${kinds[$1]}" ;;
    esac
}

# list_partition DISK NUMBER NAME: print one line for the user.
list_partition() {
    local label
    label=$(probe_range "$1" "$2" --output value --no-encoding --match-tag LABEL)
    printf '  %s  %8s  %s%s\n' "$3" "$(numfmt --to iec-i --suffix B "${sizes[$2]}")" "$(describe_contents "$2")" \
        "${label:+ \"${label//[[:cntrl:]]/?}\"}" >&2
}
