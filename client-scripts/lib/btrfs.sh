# shellcheck shell=bash
# A snapshot or a clone has the UUID of its original, and Linux before 6.7 cannot mount two Btrfs with one UUID.

# btrfs_twin_is_mounted DEVICE
btrfs_twin_is_mounted() {
    local uuid
    uuid=$(blkid --probe --output value --match-tag UUID "$1") && [[ $uuid && -d /sys/fs/btrfs/$uuid ]]
}

# Such a kernel gives the second file system another UUID, in memory only.
kernel_tells_btrfs_twins_apart() {
    [[ -e /sys/fs/btrfs/features/temp_fsid ]]
}

# refuse_btrfs_twin WHAT CAUSE
refuse_btrfs_twin() {
    say "$1 has the UUID of a Btrfs that is already mounted, as a clone does, and $2"
    die "unmount the other, or give this one its own UUID: mount and unmount it once alone, to replay its log," \
        "then attach it with logdisk-attach and run 'btrfstune -m DEVICE'"
}

# crc32c BYTE...
crc32c() {
    local table=() byte bit crc
    for byte in {0..255}; do
        crc=$byte
        for ((bit = 0; bit < 8; bit++)); do
            crc=$((crc >> 1 ^ (crc & 1) * 0x82F63B78))
        done
        table[byte]=$crc
    done
    crc=$((0xFFFFFFFF))
    for byte; do
        crc=$((crc >> 8 ^ table[(crc ^ byte) & 255]))
    done
    echo $((crc ^ 0xFFFFFFFF))
}

# `btrfstune -m` commits a transaction, after which the log of fsynced changes no longer replays and the mount fails.
# So this makes the same change to the superblock alone.
# Only for a throwaway overlay: the superblock's other copies are left as they were.
give_btrfs_new_uuid() {
    local device=$1 super random index crc escapes
    local -r block=16 uuid=32 incompatible_flags=188 checksum_type=196 metadata_uuid=571 has_metadata_uuid=4
    read -rd '' -a super < <(od -An -v -tu1 -j $((block * 4096)) -N 4096 "$device") || true
    read -ra random < <(od -An -v -tu1 -N 16 /dev/urandom)
    ((${#super[@]} == 4096)) || die "cannot read the Btrfs superblock; check that the server still answers"
    if ((super[checksum_type] != 0)); then
        say "warning: this Btrfs does not use CRC-32C, so it keeps its UUID; beside its original it needs Linux 6.7"
        return 0
    fi

    for index in {0..15}; do
        # The tree blocks carry the old UUID, which the kernel then expects in metadata_uuid.
        ((super[incompatible_flags + 1] & has_metadata_uuid)) || super[metadata_uuid + index]=${super[uuid + index]}
        super[uuid + index]=${random[index]}
    done
    super[incompatible_flags + 1]=$((super[incompatible_flags + 1] | has_metadata_uuid))
    crc=$(crc32c "${super[@]:uuid}")
    for index in {0..3}; do
        super[index]=$((crc >> 8 * index & 255))
    done
    printf -v escapes '\\x%02x' "${super[@]}"
    printf %b "$escapes" | dd of="$device" bs=4096 seek="$block" iflag=fullblock conv=notrunc,fsync status=none
}
